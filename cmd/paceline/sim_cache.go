package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/paceline-io/paceline/internal/cli/disksim"
	"github.com/paceline-io/paceline/internal/pool"
)

// cacheReport is that of a single cache, or has Caches.
type cacheReport struct {
	Model string `json:"model"`
	*disksim.CacheResult
	Caches   []disksim.CacheResult `json:"caches,omitempty"`
	Warnings []string              `json:"warnings,omitempty"`
}

func simCacheCommand(g *globals) *cobra.Command {
	var (
		input    simInput
		sweep    disksim.Sweep
		sizes    []string
		plotPath string
	)
	cmd := &cobra.Command{
		Use:   "cache --model MODEL --trace FILE",
		Short: "Replay a trace through the write cache in front of a drive model",
		Long:  "Replay a trace through the write cache in front of a drive model, in virtual time.\nGive a setting several values, with commas between, to try every combination.",
		Example: `  paceline sim cache --model hp-c2200a --trace hplajw-disk0.csv --size 256Ki --order lru --policy dual --high 90 --low 15
  paceline sim cache --model hdd-7200 --trace hm_0.csv.gz --size 8Mi,16Mi,64Mi --order lru,stf,lst --policy dual,idle --plot sweep.svg`,
		Args: exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			for _, size := range sizes {
				quantity, err := resource.ParseQuantity(size)
				if err != nil {
					return fmt.Errorf("--size %q is not a size such as 256Ki", size)
				}
				sweep.Bytes = append(sweep.Bytes, quantity.Value())
			}
			caches := sweep.Caches()
			if len(caches) == 0 {
				return errors.New("--size, --order, --policy, --high and --low each need a value")
			}
			model, err := disksim.LoadModel(input.model)
			if err != nil {
				return err
			}
			requests, warnings, err := input.requests(model)
			if err != nil {
				return err
			}
			results, err := disksim.RunCaches(cmd.Context(), model, requests, caches)
			if err != nil {
				return err
			}
			report, title := cacheReport{Model: model.Name, Caches: results, Warnings: warnings}, "Simulated on "+model.String()
			if len(results) == 1 {
				report.CacheResult, report.Caches = &results[0], nil
			}
			err = show(cmd, g, report, append([][]string{{title}}, disksim.CacheRows(results)...)...)
			if err == nil && plotPath != "" {
				err = os.WriteFile(plotPath, sweep.Plot(title, results), 0o666)
			}
			return err
		},
	}
	input.addFlags(cmd)
	flags, usual := cmd.Flags(), pool.DefaultSettings().WriteCache
	flags.StringSliceVar(&sizes, "size", []string{resource.NewQuantity(usual.Bytes, resource.BinarySI).String()}, "the cache's `SIZE`")
	flags.StringSliceVar(&sweep.Orders, "order", []string{string(usual.Order)}, "the cleaning `ORDER`: lru, stf or lst")
	flags.StringSliceVar(&sweep.Policies, "policy", []string{string(usual.Policy)}, "the cleaning `POLICY`: write-behind, single, dual or idle")
	flags.IntSliceVar(&sweep.High, "high", []int{usual.HighPercent}, "the high threshold, in `PERCENT` of the cache")
	flags.IntSliceVar(&sweep.Low, "low", []int{usual.LowPercent}, "the low threshold, in `PERCENT` of the cache")
	flags.StringVar(&plotPath, "plot", "", "also draw the results in this SVG `FILE`")
	return cmd
}
