package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/internal/cli/disksim"
	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/pkg/disk"
)

// simInput names the drive and the trace of a simulation.
type simInput struct{ model, trace string }

func (s *simInput) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&s.model, "model", disk.ModelNames()[0], "the drive's `MODEL`: a YAML file, or one of "+strings.Join(disk.ModelNames(), ", "))
	flags.StringVar(&s.trace, "trace", "", "the CSV `FILE` to replay, in Paceline's or MSR Cambridge's columns, perhaps gzipped")
}

func (s *simInput) requests(model disk.Model) (_ []trace.Request, warnings []string, _ error) {
	if s.trace == "" {
		return nil, nil, errors.New("name a trace with --trace FILE")
	}
	return disksim.LoadTrace(s.trace, model)
}

func simDiskCommand(g *globals) *cobra.Command {
	var (
		input      simInput
		printModel bool
		part       = disksim.Whole
	)
	cmd := &cobra.Command{
		Use:   "disk --model MODEL --trace FILE",
		Short: "Replay a trace on a drive model, and compare it with the measured service times",
		Example: `  paceline sim disk --model hp-c2200a --trace hplajw-disk0.csv --part 50-100
  paceline sim disk --model hdd-7200 --print-model > mine.yaml
  paceline sim disk --model mine.yaml --trace hm_0.csv.gz`,
		Args: exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			model, err := disksim.LoadModel(input.model)
			switch {
			case err != nil:
				return err
			case printModel:
				return showModel(cmd, g, model)
			}
			requests, warnings, err := input.requests(model)
			if err != nil {
				return err
			}
			result, err := disksim.Run(model, requests, part)
			if err != nil {
				return err
			}
			result.Warnings = warnings
			return show(cmd, g, result, append([][]string{{"Service times on " + model.String()}}, result.Rows()...)...)
		},
	}
	input.addFlags(cmd)
	flags := cmd.Flags()
	flags.Var(&part, "part", "report on this part of the trace alone, in percent of its requests")
	flags.BoolVar(&printModel, "print-model", false, "print the model as YAML, to start your own from")
	cmd.MarkFlagsMutuallyExclusive("trace", "print-model")
	return cmd
}

func showModel(cmd *cobra.Command, g *globals, model disk.Model) error {
	text, err := model.YAML()
	if err != nil {
		return err
	}
	return show(cmd, g, model, []string{strings.TrimSuffix(string(text), "\n")})
}
