// Paceline starts many VMs or pods from one disk image without copying it. This one program is the operator, the
// node agent, the mounter, the importer and the command line.
package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/internal/kube/kubectl"
)

// version is set by the build.
var version = "dev"

func main() {
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, nil)))
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	root := rootCommand()
	asPlugin(root, os.Args)
	if err := root.ExecuteContext(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "paceline:", err)
		os.Exit(1)
	}
}

// globals holds the flags that all commands for people share.
type globals struct {
	local   string
	output  outputFormat
	cluster kubectl.Flags
}

func rootCommand() *cobra.Command {
	g := &globals{output: textOutput}
	root := &cobra.Command{
		Use:           "paceline",
		Short:         "Start many VMs or pods from one disk image, without copying it",
		Version:       version,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.PersistentFlags().StringVar(&g.local, "local", "", "use the local pool in `DIR`, and no cluster")
	root.PersistentFlags().VarP(&g.output, "output", "o", "print results as text or json")
	completeWords(root, "output", string(textOutput), string(jsonOutput))

	add := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, command := range commands {
			command.GroupID = title
			root.AddCommand(command)
		}
	}
	sim := group("sim", "Run the production algorithms on simulated nodes and drives",
		simCacheCommand(g), simDiskCommand(g), simPlacementCommand(g))
	add("Commands:", demoCommand(g), doctorCommand(g), imageCommand(g), localCommand(), objectStoreCommand(g), reportCommand(g), sim,
		statusCommand(g), uninstallCommand(g), volumeCommand(g))
	add("The processes of a cluster:",
		withLog(withPprof(agentCommand())), exporterCommand(), withLog(importerCommand()),
		withLog(withPprof(mounterCommand())), withLog(withPprof(operatorCommand())), preUpgradeCommand(g))
	return root
}

// group returns a command that only holds others. Unlike cobra's default, it fails on a word that names none.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	parent := &cobra.Command{
		Use: name, Short: short, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	parent.AddCommand(commands...)
	return parent
}

// exactArgs is cobra.ExactArgs with an error that shows what the arguments are.
func exactArgs(n int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != n {
			return fmt.Errorf("usage: %s", cmd.UseLine())
		}
		return nil
	}
}
