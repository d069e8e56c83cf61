package main

import (
	"cmp"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/cli/volumes"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/kube/kubectl"
)

// orOnCluster has a command for a local pool call run instead when no local pool is named.
func orOnCluster(g *globals, cmd *cobra.Command, run func(*cobra.Command, *globals, *kubectl.Cluster, []string) error) *cobra.Command {
	onLocal := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if g.local != "" {
			return onLocal(cmd, args)
		}
		cluster, err := g.cluster.Connect()
		if err != nil {
			return err
		}
		return kubectl.Explain(run(cmd, g, cluster, args))
	}
	g.cluster.Bind(cmd.Flags())
	return cmd
}

func listClusterVolumes(cmd *cobra.Command, g *globals, cluster *kubectl.Cluster, _ []string) error {
	const longest = 320
	all, err := volumes.List(cmd.Context(), cluster)
	if err != nil {
		return err
	}
	rows := [][]string{{"NAME", "IMAGE", "NODE", "POD", "HOME", "MOVE"}}
	for _, v := range all {
		pod := cmp.Or(v.Pod, "none")
		if v.Forgotten {
			pod = "forgotten"
		}
		rows = append(rows, []string{kube.Line(v.Name, longest), kube.Line(cmp.Or(v.Image, "none"), longest), v.Node, pod, kube.Line(v.Home, longest), kube.Line(v.Moving, longest)})
	}
	return show(cmd, g, struct {
		Volumes []volumes.Volume `json:"volumes"`
	}{all}, rows...)
}

func deleteClusterVolume(cmd *cobra.Command, g *globals, cluster *kubectl.Cluster, args []string) error {
	if err := volumes.Delete(cmd.Context(), cluster, args[0]); err != nil {
		return err
	}
	return show(cmd, g, named{args[0]})
}

func volumeUnpublishCommand() *cobra.Command {
	var kubeletDir, runDir, mounterName string
	cmd := &cobra.Command{
		Use:    "unpublish NAME",
		Short:  "The part of `volume delete` that runs in an agent's pod",
		Hidden: true,
		Args:   exactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			socket, _, err := mounterPaths(runDir, mounterName)
			if err != nil {
				return err
			}
			return volumes.Unpublish(cmd.Context(), kubeletDir, socket, args[0])
		},
	}
	cmd.Flags().StringVar(&kubeletDir, "kubelet-dir", mounter.DefaultKubeletDir, "the kubelet's folder")
	cmd.Flags().StringVar(&runDir, "run-dir", "/run/paceline", "folder of the mounter's socket")
	cmd.Flags().StringVar(&mounterName, "mounter-name", "", "as the agent has it")
	return cmd
}
