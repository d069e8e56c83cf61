package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/internal/cli/uninstall"
)

func uninstallCommand(g *globals) *cobra.Command {
	options := uninstall.Options{Patience: 30 * time.Second}
	cmd := &cobra.Command{
		Use:   "uninstall",
		Short: "Prepare a cluster for the removal of Paceline's manifests",
		Long: "Delete the cluster's ImageRepositories, and take Paceline's finalizers and labels off what stays. It refuses while a\n" +
			"workload has a volume. Delete the manifests afterwards; `helm uninstall` runs this by itself.",
		Args: exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if g.local != "" {
				return errors.New("a local pool is not installed: stop it, and remove its folder")
			}
			cluster, err := g.cluster.Connect()
			if err != nil {
				return err
			}
			removed, err := uninstall.Prepare(cmd.Context(), cluster, options)
			if err != nil {
				return err
			}
			return show(cmd, g, removed, []string{fmt.Sprintf("Deleted images: %d, repositories: %d. The manifests can go now.", removed.Images, removed.Repositories)})
		},
	}
	cmd.Flags().BoolVar(&options.DeleteImages, "delete-images", false, "delete every DiskImage of every namespace, in place of refusing")
	g.cluster.Bind(cmd.Flags())
	return cmd
}
