package main

import (
	"fmt"
	"maps"
	"os/exec"
	"regexp"
	"slices"
	"strings"
)

// hidden lists the commands that no help names. Another process of Paceline, perhaps of another version, starts them.
var hidden = []string{"exporter", "local agent", "pre-upgrade", "volume unpublish"}

// helpFunc returns the help of a command, such as "image import", or of the program itself for "".
type helpFunc func(command string) (string, error)

func helpOf(program string) helpFunc {
	return func(command string) (string, error) {
		text, err := exec.Command(program, append(strings.Fields(command), "--help")...).CombinedOutput()
		if err != nil {
			return "", fmt.Errorf("%s %s --help: %w: %s", program, command, err, text)
		}
		return string(text), nil
	}
}

// flagUse is how a flag is written, and what leaving it out means.
type flagUse struct {
	shorthand, byDefault string
	// value is the word that stands for the flag's value in the help, such as int or FILE, or "" if it takes none.
	value string
}

var (
	commandLine = regexp.MustCompile(`^  ([a-z][\w-]*) +\S`)
	anyText     = regexp.MustCompile(`^(string|[A-Z].*)$`) // the value of a flag whose help names no type
	flagLine    = regexp.MustCompile(`^  (?:(-\w),|   ) (--[\w-]+)( \S+)?  .*?(?:\(default (.*)\))?$`)
)

// compareCommands requires each released command, with each of its flags as it was.
func compareCommands(releasedHelp, currentHelp helpFunc) (compared int, breaks []string, _ error) {
	released, err := readCommands(releasedHelp)
	if err != nil {
		return 0, nil, err
	}
	current, err := readCommands(currentHelp)
	if err != nil {
		return 0, nil, err
	}
	for _, command := range slices.Sorted(maps.Keys(released)) {
		name := strings.TrimSpace("paceline " + command)
		if current[command] == nil {
			breaks = append(breaks, name+": the command is gone")
			continue
		}
		for _, flag := range slices.Sorted(maps.Keys(released[command])) {
			was := released[command][flag]
			is, exists := current[command][flag]
			switch {
			case !exists:
				breaks = append(breaks, fmt.Sprintf("%s: %s is gone", name, flag))
			case was.shorthand != "" && is.shorthand != was.shorthand:
				breaks = append(breaks, fmt.Sprintf("%s: %s is no longer short for %s", name, was.shorthand, flag))
			case is.value != was.value && (was.value == "" || !anyText.MatchString(is.value)):
				breaks = append(breaks, fmt.Sprintf("%s: %s took the value [%s] and takes [%s]", name, flag, was.value, is.value))
			case is.byDefault != was.byDefault:
				breaks = append(breaks, fmt.Sprintf("%s: the default of %s was [%s] and is [%s]", name, flag, was.byDefault, is.byDefault))
			}
		}
	}
	return len(released), breaks, nil
}

// readCommands returns the flags of each of a program's commands.
func readCommands(help helpFunc) (map[string]map[string]flagUse, error) {
	commands := map[string]map[string]flagUse{}
	for queue := append([]string{""}, hidden...); len(queue) > 0; queue = queue[1:] {
		command := queue[0]
		text, err := help(command)
		// For a word that names no command, the help is that of its parent or an error.
		_, usage, _ := strings.Cut(text, "Usage:\n")
		if slices.Contains(hidden, command) && !strings.HasPrefix(usage, "  paceline "+command) {
			continue
		}
		if err != nil {
			return nil, err
		}
		if usage == "" {
			return nil, fmt.Errorf("the help of %q has no usage", command)
		}
		subcommands, flags := parseUsage(usage)
		commands[command] = flags
		for _, name := range subcommands {
			queue = append(queue, strings.TrimSpace(command+" "+name))
		}
	}
	return commands, nil
}

// parseUsage reads a help from below its heading "Usage:".
func parseUsage(usage string) (subcommands []string, flags map[string]flagUse) {
	flags = map[string]flagUse{}
	for _, section := range strings.Split(usage, "\n\n")[1:] {
		heading, lines, _ := strings.Cut(section, "\n")
		for line := range strings.SplitSeq(lines, "\n") {
			flag, command := flagLine.FindStringSubmatch(line), commandLine.FindStringSubmatch(line)
			switch {
			case heading == "Examples:" || heading == "Aliases:" || !strings.HasSuffix(heading, ":"):
			case flag != nil:
				flags[flag[2]] = flagUse{shorthand: flag[1], value: strings.TrimSpace(flag[3]), byDefault: flag[4]}
			case command != nil:
				subcommands = append(subcommands, command[1])
			}
		}
	}
	return subcommands, flags
}
