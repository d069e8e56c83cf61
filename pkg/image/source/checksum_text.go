package source

import (
	"encoding/hex"
	"path"
	"regexp"
	"strings"
)

// listedSum is a hash, and the name of the file that it is said to be of, if any.
type listedSum struct {
	algorithm string
	hash      []byte
	name      string
}

func (l listedSum) String() string { return l.algorithm + ":" + hex.EncodeToString(l.hash) }

var (
	// plainSum matches a hash with or without its algorithm, and a line as sha256sum writes it. A backslash at the
	// start means that the name has escapes.
	plainSum = regexp.MustCompile(`(?i)^(?P<escaped>\\?)(?:sha2?-?(?P<bits>256|512)[\s:=]+)?(?P<hash>[0-9a-f]+)(?:\s+\*?(?P<name>.*))?$`)
	// taggedSum matches a line as BSD's sha256, sha256sum --tag and openssl write it.
	taggedSum = regexp.MustCompile(`(?i)^(?P<escaped>\\?)sha2?-?(?P<bits>256|512)\s*\((?P<name>.*)\)\s*=\s*(?P<hash>[0-9a-f]+)$`)

	nameEscapes = strings.NewReplacer(`\\`, `\`, `\n`, "\n", `\r`, "\r")
	// blanks evens out what editors and web pages add.
	blanks = strings.NewReplacer("\ufeff", "", "\u200b", "", "\u00a0", " ", "\r", "\n")
)

// parseSums returns the SHA-256 and SHA-512 hashes in a text. It passes over all other lines, such as comments, other
// algorithms and a PGP signature.
func parseSums(text string) []listedSum {
	var sums []listedSum
	for line := range strings.Lines(blanks.Replace(text)) {
		if sum, ok := parseSumLine(strings.TrimSpace(line)); ok {
			sums = append(sums, sum)
		}
	}
	return sums
}

func parseSumLine(line string) (listedSum, bool) {
	for _, pattern := range []*regexp.Regexp{taggedSum, plainSum} {
		match := pattern.FindStringSubmatch(line)
		if match == nil {
			continue
		}
		field := func(name string) string { return match[pattern.SubexpIndex(name)] }
		hash, err := hex.DecodeString(field("hash"))
		bits := map[int]string{32: "256", 64: "512"}[len(hash)]
		if err != nil || bits == "" || field("bits") != "" && field("bits") != bits {
			break
		}
		name := field("name")
		if field("escaped") != "" {
			name = nameEscapes.Replace(name)
		}
		return listedSum{"sha" + bits, hash, cleanName(name)}, true
	}
	return listedSum{}, false
}

// findSum returns the hash of the file at a path. A list of one hash is taken whatever it names, since files are
// renamed. Of several lines for the file's name, those count whose folders agree best with the path.
func findSum(sums []listedSum, file string) (listedSum, error) {
	if len(sums) == 1 {
		return sums[0], nil
	}
	file = cleanName(file)
	if file == "" {
		return listedSum{}, fault(InvalidChecksum, "it has no name to look up in a list of %d checksums; give the line that is for it", len(sums))
	}
	var best listedSum
	bestRank, conflict := 0, false
	for _, sum := range sums {
		switch rank := sum.rank(file); {
		case rank > bestRank:
			best, bestRank, conflict = sum, rank, false
		case rank == bestRank && sum.algorithm == best.algorithm && sum.String() != best.String():
			conflict = true
		}
	}
	switch {
	case bestRank == 0:
		return listedSum{}, fault(InvalidChecksum, "the list of checksums has no line for %.200q; give the line that is for it", path.Base(file))
	case conflict:
		return listedSum{}, fault(InvalidChecksum, "the list of checksums has different hashes for %.200q; give the line that is for it", path.Base(file))
	}
	return best, nil
}

// rank is 0 if the line is not for the file, 1 if only the last parts of their names agree, and otherwise grows with
// the length of the name.
func (l listedSum) rank(file string) int {
	switch {
	case l.name == "":
		return 0
	case strings.HasSuffix("/"+file, "/"+l.name):
		return 1 + len(l.name)
	case path.Base(l.name) == path.Base(file):
		return 1
	}
	return 0
}
