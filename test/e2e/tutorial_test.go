//go:build e2e

package e2e

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

// tutorialStep is a block of commands, and the block of output that may follow it at once.
var tutorialStep = regexp.MustCompile("(?s)```sh\n(.*?)```\n(?:\n```text\n(.*?)```)?")

// tutorial runs the commands of docs/tutorial.md, changed only so that nothing is fetched from outside the cluster. Where the
// page shows a table, the real one must have the same columns and as many rows.
func (s *story) tutorial(t *testing.T) {
	page, err := os.ReadFile("../../docs/tutorial.md")
	if err != nil {
		t.Fatal(err)
	}
	steps := tutorialStep.FindAllStringSubmatch(s.offline(string(page)), -1)
	if len(steps) == 0 {
		t.Fatal("the tutorial has no commands")
	}
	dir := t.TempDir()
	for _, step := range steps {
		commands, shown := step[1], strings.Split(step[2], "\n")
		output, err := tryFor(20*time.Minute, nil, "env", "-C", dir, "bash", "-euo", "pipefail", "-c", commands)
		if err != nil {
			t.Fatal(err)
		}
		t.Logf("%s\n%s", commands, output)
		printed := strings.Split(output, "\n")
		if step[2] != "" && (len(printed) != len(shown) || !slices.Equal(strings.Fields(printed[0]), strings.Fields(shown[0]))) {
			t.Errorf("the page shows another output:\n%s", step[2])
		}
	}
}
