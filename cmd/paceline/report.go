package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/cli/demo"
	"github.com/paceline-io/paceline/internal/cli/report"
	"github.com/paceline-io/paceline/internal/kube/kubectl"
)

func reportCommand(g *globals) *cobra.Command {
	var demoFile, file string
	cmd := &cobra.Command{
		Use:   "report MULTIDEPLOYMENT | --demo FILE",
		Short: "Draw a fleet's boots, and what prefetching saved, as one HTML page",
		Example: `  paceline report runners -n ci
  paceline demo -o json | paceline report --demo -`,
		ValidArgsFunction: completeObjects(g, &v1alpha1.MultiDeploymentList{}),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var r report.Report
			switch {
			case demoFile != "" && len(args) == 0:
				r, err = reportOfDemo(cmd, demoFile)
			case demoFile == "" && len(args) == 1 && g.local == "":
				var cluster *kubectl.Cluster
				if cluster, err = g.cluster.Connect(); err == nil {
					r, err = report.OfFleet(cmd.Context(), cluster, args[0])
				}
			default:
				err = fmt.Errorf("usage: %s", cmd.UseLine())
			}
			if err == nil {
				err = writeReport(r, file)
			}
			if err != nil {
				return err
			}
			return show(cmd, g, struct {
				File string `json:"file"`
			}{file}, []string{"Wrote " + file})
		},
	}
	cmd.Flags().StringVar(&demoFile, "demo", "", "draw the demo whose JSON is in `FILE`, or on standard input for -")
	cmd.Flags().StringVarP(&file, "file", "f", "paceline-report.html", "write the page to `FILE`")
	g.cluster.Bind(cmd.Flags())
	return cmd
}

func reportOfDemo(cmd *cobra.Command, path string) (report.Report, error) {
	input, name := cmd.InOrStdin(), "standard input"
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return report.Report{}, err
		}
		defer file.Close()
		input, name = file, path
	}
	result, err := demo.ReadResult(input)
	if err != nil {
		return report.Report{}, fmt.Errorf("%s: %w", name, err)
	}
	return result.Report(), nil
}

func writeReport(r report.Report, path string) error {
	page, err := r.HTML()
	if err != nil {
		return err
	}
	return os.WriteFile(path, page, 0o666)
}
