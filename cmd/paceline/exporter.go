package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/internal/base/sparse"
)

// exporterCommand is what `image export` runs in a cluster: without a file as its pod, and then with one inside that.
func exporterCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "exporter [FILE]",
		Hidden: true,
		Args:   cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				<-cmd.Context().Done()
				return nil
			}
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			return sparse.Send(cmd.OutOrStdout(), file)
		},
	}
}
