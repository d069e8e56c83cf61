package main

import (
	"fmt"

	"github.com/spf13/cobra"
	ctrl "sigs.k8s.io/controller-runtime"

	"github.com/paceline-io/paceline/controllers"
)

func operatorCommand() *cobra.Command {
	options := controllers.Options{Version: version}
	cmd := &cobra.Command{
		Use:   "operator",
		Short: "Run the controllers of Paceline's resources",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			config, err := ctrl.GetConfig()
			if err != nil {
				return fmt.Errorf("finding the API server: %w", err)
			}
			return controllers.Run(cmd.Context(), config, options)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&options.Namespace, "namespace", "paceline-system", "keep placements, authorities and the lease in `NAMESPACE`")
	flags.StringVar(&options.ImporterImage, "importer-image", "", "run import Jobs from the container `IMAGE`")
	flags.BoolVar(&options.DefaultRepository, "default-repository", false, `on starting, create the ImageRepository "default" if there is none at all`)
	flags.BoolVar(&options.LeaderElection, "leader-elect", false, "act only while holding a lease, so that several operators can run")
	flags.StringVar(&options.CSISocket, "csi-socket", "", "serve the CSI controller service to the provisioner at `PATH`")
	flags.StringVar(&options.HealthAddress, "health-address", ":8081", "serve /healthz and /readyz at `ADDRESS`")
	flags.StringVar(&options.MetricsAddress, "metrics-address", "", "serve /metrics at `ADDRESS`")
	cobra.CheckErr(cmd.MarkFlagRequired("importer-image"))
	return cmd
}
