package main

import (
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/cli/doctor"
	"github.com/paceline-io/paceline/internal/kube/kubectl"
	"github.com/paceline-io/paceline/internal/pool"
)

func doctorCommand(g *globals) *cobra.Command {
	var onHost bool
	var dataDir, objectStore string
	var access bucketFlags
	host := doctor.Host{Root: os.DirFS("/")}
	cmd := &cobra.Command{
		Use:   "doctor [NODE…]",
		Short: "Check what nodes need, and say how to mend what they lack",
		Long: "Check the cluster's installation and the named nodes, or all that run Paceline. With --host, or where there is no\n" +
			"kubeconfig, check this machine as a node. With --local, check that folder. A pool's bucket is checked with a small\n" +
			"object, which is deleted again. It fails if a check does.",
		ValidArgsFunction: completeObjects(g, &v1alpha1.StorageNodeList{}),
		RunE: func(cmd *cobra.Command, nodes []string) error {
			var findings doctor.Findings
			switch cluster, err := g.cluster.Connect(); {
			case len(nodes) > 0 && (onHost || g.local != "" || objectStore != ""):
				return errors.New("only the nodes of a cluster can be named")
			case objectStore != "":
				if findings.Checks, err = checkBucket(cmd.Context(), objectStore, access, cmd.InOrStdin()); err != nil {
					return err
				}
			case g.local != "":
				findings.Checks = append([]doctor.Check{doctor.DataDir(g.local, 0)}, checkLocalBucket(cmd.Context(), g.local)...)
			case onHost || errors.Is(err, kubectl.ErrNoKubeconfig) && len(nodes) == 0:
				if findings.Checks = host.Check(); dataDir != "" {
					findings.Checks = append(findings.Checks, doctor.DataDir(dataDir, pool.DefaultSettings().KeepFreePercent))
				}
			case err != nil:
				return err
			default:
				if findings.Checks, err = doctor.Cluster(cmd.Context(), cluster, nodes); err != nil {
					return err
				}
			}
			if err := show(cmd, g, findings, findings.Rows()...); err != nil || !findings.Failed() {
				return err
			}
			return errors.New("some checks failed")
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&onHost, "host", false, "check this machine as a node, and no cluster")
	flags.StringVar(&host.KubeletDir, "kubelet-dir", mounter.DefaultKubeletDir, "with --host, the kubelet's folder")
	flags.StringVar(&dataDir, "data-dir", defaultDataDir, "with --host, the agent's folder, or nothing to leave that out")
	flags.StringVar(&objectStore, "object-store", "", "check only the bucket at this `URL`, from this machine and with the credentials of its environment")
	access.bind(flags, "object-store-")
	g.cluster.Bind(flags)
	return cmd
}
