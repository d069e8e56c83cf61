//go:build linux

// Package faults runs eight real agents, each with a network namespace and a small ext4 disk of its own, and does to them
// what happens to real nodes. Meanwhile a guest on each verifies every byte that it reads: over NBD on even
// nodes, and through a mounter's disk.img on odd ones.
package faults

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/test/internal/sandbox"
)

var (
	seed    = flag.Uint64("seed", 1, "chooses the faults and the guests' requests")
	faults  = flag.Int("faults", 16, "how many faults hit the nodes, over both soaks")
	length  = flag.Duration("for", 30*time.Second, "over how long they are spread")
	verbose = flag.Bool("logs", false, "show what the agents and mounters log")
)

const logsVariable = "PACELINE_FAULTS_LOGS"

// The test binary is the agents' and the mounters' program too, so that they run under the race detector.
func TestMain(m *testing.M) {
	var err error
	switch flag.Parse(); {
	case flag.Arg(0) == mountCommand:
		err = runMounter(flag.Arg(1), flag.Arg(2), flag.Arg(3))
	case flag.NArg() > 0:
		err = runAgent(flag.Args())
	case sandbox.Inside() || os.Geteuid() != 0:
		os.Exit(m.Run())
	default:
		err = sandbox.Run(context.Background(), os.TempDir())
	}
	if err != nil {
		if _, reported := errors.AsType[*exec.ExitError](err); !reported {
			fmt.Fprintln(os.Stderr, err)
		}
		os.Exit(1)
	}
}

func runAgent(args []string) error {
	flags := flag.NewFlagSet("local agent", flag.ContinueOnError)
	dir, node := flags.String("dir", "", ""), flags.Int("node", 0, "")
	if err := flags.Parse(args[min(2, len(args)):]); err != nil {
		return err
	}
	if os.Getenv(logsVariable) != "true" {
		slog.SetLogLoggerLevel(slog.LevelError)
	}
	pool, err := local.Open(*dir)
	if err != nil {
		return err
	}
	return pool.RunNode(context.Background(), *node, os.Stdin)
}
