// Compat fails if the working tree breaks what a release promised: its exported Go API, its commands and flags, or the
// schemas of its resources. It is the program behind `make compat`.
package main

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
)

// version is the source and the built program of one version of Paceline.
type version struct{ source, program string }

func main() {
	var released, current version
	flag.StringVar(&released.source, "released-source", "", "the `folder` with the release's source")
	flag.StringVar(&released.program, "released-program", "", "the release's `program`")
	flag.StringVar(&current.source, "source", ".", "the `folder` with the source to check")
	flag.StringVar(&current.program, "program", "bin/paceline", "the `program` to check")
	flag.Parse()
	if released.source == "" || released.program == "" {
		flag.Usage()
		os.Exit(2)
	}

	failed := false
	for _, check := range []struct {
		name string
		run  func() (compared int, breaks []string, _ error)
	}{
		{"Go packages", func() (int, []string, error) { return compareGoAPI(released.source, current.source) }},
		{"commands", func() (int, []string, error) {
			return compareCommands(helpOf(released.program), helpOf(current.program))
		}},
		{"resources", func() (int, []string, error) {
			return compareResources(filepath.Join(released.source, "config/crd"), filepath.Join(current.source, "config/crd"))
		}},
	} {
		compared, breaks, err := check.run()
		if err == nil && compared == 0 {
			err = fmt.Errorf("the release has no %s", check.name)
		}
		if err != nil {
			fmt.Fprintln(os.Stderr, "compat:", err)
			os.Exit(2)
		}
		fmt.Printf("%d released %s, %d breaks\n", compared, check.name, len(breaks))
		for _, b := range breaks {
			fmt.Println("  " + b)
			failed = true
		}
	}
	if failed {
		os.Exit(1)
	}
}
