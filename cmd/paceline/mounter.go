package main

import (
	"log/slog"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/memlimit"
)

func mounterCommand() *cobra.Command {
	var runDir, kubeletDir string
	cmd := &cobra.Command{
		Use:   "mounter",
		Short: "Hold a node's volume mounts",
		Long: "The mounter is the one privileged process. It mounts the agent's volumes for pods, and keeps them mounted\n" +
			"while the agent restarts. The mounts stop working when the mounter ends.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// With request buffers, chunk maps and page tables, which are not on the heap, the base stays under 128 MiB.
			go memlimit.Budget{Base: 64 << 20, Slack: 32 << 20}.Keep(cmd.Context())
			return mounter.Serve(cmd.Context(), mounter.Config{
				Socket:     filepath.Join(runDir, "mounter.sock"),
				StateDir:   filepath.Join(runDir, "mounts"),
				KubeletDir: kubeletDir,
				Log:        slog.Default(),
			})
		},
	}
	cmd.Flags().StringVar(&runDir, "run-dir", "/run/paceline", "folder of the agent's and the mounter's sockets")
	cmd.Flags().StringVar(&kubeletDir, "kubelet-dir", mounter.DefaultKubeletDir, "the kubelet's folder; nothing is mounted outside it")
	return cmd
}
