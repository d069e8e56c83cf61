//go:build linux

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// job is a load of fio's.
type job struct {
	name, pattern, size string
	depth               int
}

// target is a disk for fio, with the processes that serve it.
type target struct {
	name    string
	options []string
	pids    []int
}

func nbdTarget(name, uri string, pids ...int) target {
	return target{name, []string{"--ioengine=nbd", "--uri=" + uri}, pids}
}

func fileTarget(name, path string, pids ...int) target {
	return target{name, []string{"--ioengine=libaio", "--direct=1", "--filename=" + path}, pids}
}

type throughput struct{ perSecond, processorMicroseconds float64 }

// fio runs a job for the latest table.
func (b *bench) fio(ctx context.Context, j job, on target, options ...string) (throughput, error) {
	stopProfiles, err := b.profiler.start(b.tables[len(b.tables)-1].Name, j.name+" "+on.name, on.pids)
	if err != nil {
		return throughput{}, err
	}
	result, err := b.runFio(ctx, j, on, options)
	return result, errors.Join(err, stopProfiles())
}

func (b *bench) runFio(ctx context.Context, j job, on target, options []string) (throughput, error) {
	before, err := processorTime(on.pids...)
	if err != nil {
		return throughput{}, err
	}
	output := filepath.Join(b.dir, "fio.json")
	err = run(ctx, slices.Concat([]string{"fio", "--output-format=json", "--output=" + output, "--name=bench"}, on.options, []string{
		"--rw=" + j.pattern, "--bs=" + j.size, fmt.Sprint("--iodepth=", j.depth),
		fmt.Sprint("--offset=", jobOffset),
	}, options)...)
	if err != nil {
		return throughput{}, err
	}
	after, err := processorTime(on.pids...)
	if err != nil {
		return throughput{}, err
	}
	text, err := os.ReadFile(output)
	if err != nil {
		return throughput{}, err
	}
	type direction struct {
		IOPS  float64 `json:"iops"`
		Total float64 `json:"total_ios"`
	}
	var report struct {
		Jobs []struct {
			Read  direction `json:"read"`
			Write direction `json:"write"`
		} `json:"jobs"`
	}
	// The nbd engine writes a line of its own ahead of the report.
	if err := json.Unmarshal(text[max(0, slices.Index(text, '{')):], &report); err != nil {
		return throughput{}, fmt.Errorf("fio's report: %w", err)
	}
	if len(report.Jobs) != 1 || report.Jobs[0].Read.Total+report.Jobs[0].Write.Total == 0 {
		return throughput{}, fmt.Errorf("fio did nothing on %s", on.name)
	}
	read, write := report.Jobs[0].Read, report.Jobs[0].Write
	return throughput{read.IOPS + write.IOPS, float64((after - before).Microseconds()) / (read.Total + write.Total)}, nil
}
