package main

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const referencePage = "../../docs/commands.md"

var updateReference = flag.Bool("update", false, "write "+referencePage)

const referenceHead = `# The command line

This page is generated from the program's own help, by ` + "`make generate`" + `. Installed as the
[kubectl plugin](install.md#the-kubectl-plugin), each command is also ` + "`kubectl paceline COMMAND`" + `.

A command takes its own flags and those of the commands above it. Those that reach a cluster also take kubectl's flags for the
connection, such as ` + "`--kubeconfig`, `--context` and `--namespace`" + `, which are left out below.
`

func TestCommandReferenceIsCurrent(t *testing.T) {
	var page strings.Builder
	page.WriteString(referenceHead)
	root := rootCommand()
	connection := pflag.NewFlagSet("", pflag.ContinueOnError)
	new(globals).cluster.Bind(connection)
	describeCommand(&page, root, connection)
	if *updateReference {
		ok(t, os.WriteFile(referencePage, []byte(page.String()), 0o644))
	}
	stored, err := os.ReadFile(referencePage)
	ok(t, err)
	if string(stored) != page.String() {
		t.Errorf("%s is out of date: run `make generate`", referencePage)
	}
}

func describeCommand(page *strings.Builder, command *cobra.Command, leftOut *pflag.FlagSet) {
	fmt.Fprintf(page, "\n## %s\n\n%s.\n", command.CommandPath(), command.Short)
	own := pflag.NewFlagSet("", pflag.ContinueOnError)
	command.NonInheritedFlags().VisitAll(func(f *pflag.Flag) {
		if other := leftOut.Lookup(f.Name); other == nil || other.Usage != f.Usage {
			own.AddFlag(f)
		}
	})
	var parts []string
	if !command.HasSubCommands() {
		parts = append(parts, command.UseLine())
	}
	for _, part := range []string{command.Long, command.Example, own.FlagUsagesWrapped(120)} {
		if part != "" {
			parts = append(parts, strings.TrimRight(part, "\n"))
		}
	}
	if len(parts) > 0 {
		fmt.Fprintf(page, "\n```text\n%s\n```\n", strings.Join(parts, "\n\n"))
	}
	for _, child := range command.Commands() {
		if child.IsAvailableCommand() {
			describeCommand(page, child, leftOut)
		}
	}
}
