package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/internal/cli/placesim"
)

func simPlacementCommand(g *globals) *cobra.Command {
	var strategy, from, to string
	var change placesim.Change
	cmd := &cobra.Command{
		Use:     "placement --from NODES [--to NODES]",
		Short:   "Measure how fairly a strategy fills nodes, and how much it moves when they change",
		Example: "  paceline sim placement --from a=1,b=2 --to a=1,b=2,c=4\n  paceline sim placement --strategy all --from a=1Ti@east,b=2Ti@west,c=2Ti@west --copies 2",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			lists, err := placesim.ParseNodes(from, cmp.Or(to, from))
			if err != nil {
				return err
			}
			change.From, change.To = lists[0], lists[1]
			names := []string{strategy}
			if strategy == "all" {
				names = placesim.Strategies()
			}
			var all struct {
				Strategies []placesim.Result `json:"strategies"`
			}
			rows := [][]string{{"STRATEGY", "MOVED", "LEAST", "RATIO", "MAX SHARE ERROR", "USABLE"}}
			for _, name := range names {
				r, err := placesim.Run(cmd.Context(), name, change)
				if err != nil {
					return err
				}
				all.Strategies = append(all.Strategies, r)
				rows = append(rows, []string{
					r.Strategy, fmt.Sprint(r.Moved), fmt.Sprintf("%.0f", r.Least), fmt.Sprintf("%.2f", r.MovedRatio),
					percent(r.MaxShareError), percent(r.UsableShare),
				})
			}
			if strategy == "all" {
				return show(cmd, g, all, rows...)
			}
			return show(cmd, g, all.Strategies[0], rows...)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&strategy, "strategy", "sieve", "all, or one of "+strings.Join(placesim.Strategies(), ", "))
	flags.StringVar(&from, "from", "", "the `NODES` before, as NAME=CAPACITY or NAME=CAPACITY@ZONE with commas between")
	flags.StringVar(&to, "to", "", "the `NODES` after (default: the same)")
	flags.IntVar(&change.Copies, "copies", 1, "copies of each object")
	flags.Uint64Var(&change.Objects, "objects", 1_000_000, "objects to place")
	cobra.CheckErr(cmd.MarkFlagRequired("from"))
	return cmd
}

func percent(part float64) string { return fmt.Sprintf("%.1f%%", 100*part) }
