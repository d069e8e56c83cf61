// Package doctor checks what a node needs, and says how to mend what it lacks.
package doctor

import (
	"fmt"
	"slices"

	"github.com/paceline-io/paceline/internal/kube"
)

// Result is how a check went. A Warning limits what Paceline can do, and Failed keeps it from working.
type Result string

// The results.
const (
	OK      Result = "ok"
	Warning Result = "warning"
	Failed  Result = "failed"
)

// Check is one finding.
type Check struct {
	// Node is empty for this machine, and for the cluster as a whole.
	Node   string `json:"node,omitempty"`
	Name   string `json:"name"`
	Result Result `json:"result"`
	Found  string `json:"found"`
	Mend   string `json:"mend,omitempty"`
}

// Findings is what `paceline doctor` prints.
type Findings struct {
	Checks []Check `json:"checks"`
}

func pass(name, found string, args ...any) Check {
	return Check{Name: name, Result: OK, Found: fmt.Sprintf(found, args...)}
}

// Failed reports whether any check has.
func (f Findings) Failed() bool {
	return slices.ContainsFunc(f.Checks, func(c Check) bool { return c.Result == Failed })
}

// Rows lays the findings out as the rows of a table.
func (f Findings) Rows() (rows [][]string) {
	const longest = 500
	node := ""
	for _, c := range f.Checks {
		if c.Node != node {
			node, rows = c.Node, append(rows, nil, []string{"Node " + c.Node})
		}
		rows = append(rows, []string{kube.Line(string(c.Result), longest), kube.Line(c.Name, longest), kube.Line(c.Found, longest)})
		if c.Mend != "" {
			rows = append(rows, []string{"", "", "-> " + kube.Line(c.Mend, longest)})
		}
	}
	return rows
}
