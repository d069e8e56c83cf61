package main

import (
	"github.com/spf13/cobra"
	appsv1 "k8s.io/api/apps/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/internal/kube"
)

func preUpgradeCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:    "pre-upgrade",
		Short:  "The chart's hook that has Helm leave the legacy mounters running",
		Hidden: true,
		Args:   exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			cluster, err := g.cluster.Connect()
			if err != nil {
				return err
			}
			mounters := &appsv1.DaemonSet{ObjectMeta: metav1.ObjectMeta{Namespace: cluster.Namespace, Name: kube.LegacyMounters}}
			patch := client.MergeFrom(mounters.DeepCopy())
			mounters.Annotations = map[string]string{kube.HelmPolicyAnnotation: kube.HelmKeep}
			return client.IgnoreNotFound(cluster.Patch(cmd.Context(), mounters, patch))
		},
	}
	g.cluster.Bind(cmd.Flags())
	return cmd
}
