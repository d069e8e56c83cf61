package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/internal/cli/demo"
	"github.com/paceline-io/paceline/pkg/disk"
)

func demoCommand(g *globals) *cobra.Command {
	var options demo.Options
	var reportFile string
	cmd := &cobra.Command{
		Use:   "demo [flags] [-- COMMAND… {nbd}]",
		Short: "Boot a fleet on this machine three times, and show what prefetching saves",
		Long: `Start local agents, import an image, and boot a fleet three times from cold node caches: on demand,
with prefetch for the first time, and with the profile that this taught.

Each instance replays a recorded Debian boot, or runs COMMAND with {nbd} replaced by the NBD URI of its
volume. It is ready when the command has succeeded.`,
		DisableFlagsInUseLine: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 && cmd.ArgsLenAtDash() != 0 {
				return fmt.Errorf("usage: %s", cmd.UseLine())
			}
			options.Command = args
			options.Say = func(line string) {
				if g.output == textOutput {
					fmt.Fprintln(cmd.OutOrStdout(), line)
				}
			}
			result, err := demo.Show(cmd.Context(), options)
			if err != nil {
				return err
			}
			rows := [][]string{{}, {"RUN", "SECONDS", "SPEEDUP", "PREFETCH HITS", "ON DEMAND", "LOCAL"}}
			for _, run := range result.Runs {
				rows = append(rows, []string{
					run.Name, fmt.Sprintf("%.2f", run.Seconds), fmt.Sprintf("%.2fx", run.Speedup),
					fmt.Sprint(run.Hits), fmt.Sprint(run.OnDemand), fmt.Sprint(run.Local),
				})
			}
			if err := show(cmd, g, result, rows...); err != nil || reportFile == "" {
				return err
			}
			return writeReport(result.Report(), reportFile)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&options.Image, "image", "", "import this `FILE` or URL in place of a generated image")
	flags.StringVar(&reportFile, "report", "", "also draw the runs in this HTML `FILE`")
	flags.IntVar(&options.Nodes, "nodes", 4, "number of nodes")
	flags.IntVar(&options.Instances, "instances", 8, "number of instances, spread over the nodes")
	flags.StringVar(&options.DiskModel, "disk-model", "sata-2011",
		"pace each node's disk to this `MODEL`: "+strings.Join(append(disk.ModelNames(), demo.Unpaced), ", "))
	completeWords(cmd, "disk-model", append(disk.ModelNames(), demo.Unpaced)...)
	return cmd
}
