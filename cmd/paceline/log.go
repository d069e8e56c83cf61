package main

import (
	"fmt"
	"log/slog"
	"os"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	"k8s.io/klog/v2"
	ctrl "sigs.k8s.io/controller-runtime"
)

// withLog gives a process of the cluster the flags for its log, which the Kubernetes libraries then write to as well.
func withLog(cmd *cobra.Command) *cobra.Command {
	var level slog.Level
	format := textOutput
	name := cmd.Flags().String("log-level", "info", "log from this `LEVEL` up: debug, info, warn or error")
	cmd.Flags().Var(&format, "log-format", "log as text or json")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if level.UnmarshalText([]byte(*name)) != nil {
			return fmt.Errorf("--log-level is debug, info, warn or error, not %q", *name)
		}
		options := &slog.HandlerOptions{Level: level}
		var handler slog.Handler = slog.NewTextHandler(os.Stderr, options)
		if format == jsonOutput {
			handler = slog.NewJSONHandler(os.Stderr, options)
		}
		slog.SetDefault(slog.New(handler))
		klog.SetSlogLogger(slog.Default())
		ctrl.SetLogger(logr.FromSlogHandler(handler))
		return nil
	}
	return cmd
}
