package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/internal/cli/status"
	"github.com/paceline-io/paceline/internal/local"
)

func statusCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show each pool: its nodes' capacity, share and use, its images, and the copies on the move",
		Args:  exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			s, err := g.status(cmd.Context())
			if err != nil {
				return err
			}
			return show(cmd, g, s, s.Rows()...)
		},
	}
	g.cluster.Bind(cmd.Flags())
	return cmd
}

func (g *globals) status(ctx context.Context) (status.Status, error) {
	if g.local != "" {
		pool, err := local.Open(g.local)
		if err != nil {
			return status.Status{}, err
		}
		return status.OfLocal(ctx, pool)
	}
	cluster, err := g.cluster.Connect()
	if err != nil {
		return status.Status{}, err
	}
	return status.OfCluster(ctx, cluster)
}
