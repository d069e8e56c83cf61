// Package demo boots a fleet on a throwaway local pool three times from cold node caches: on demand, with prefetch
// for the first time, and with the profile that this taught.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/dustin/go-humanize"

	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/pkg/disk"
)

const (
	// Unpaced is the name of no model: the real hardware, at its own speed.
	Unpaced   = "none"
	imageName = "demo"
	// maxInstances is about what one process's descriptors allow.
	maxInstances = 512
)

// Options describes a demo.
type Options struct {
	// Image is a file or URL. If it is empty, an image is generated.
	Image            string
	Nodes, Instances int
	// DiskModel paces each node's disk, unless it is Unpaced.
	DiskModel string
	// Command is what each instance runs. If it is empty, each replays the built-in boot trace.
	Command []string
	// Say is told what happens, a line at a time.
	Say func(line string)
}

// Result is what a demo measured.
type Result struct {
	Nodes     int    `json:"nodes"`
	Instances int    `json:"instances"`
	DiskModel string `json:"diskModel"`
	LinkModel string `json:"linkModel"`
	Runs      []Run  `json:"runs"`
}

type demo struct {
	Options
	dir      string
	pool     *local.Pool
	replayer *replayer
	workload workload
}

// Show runs the demo, and leaves no process and no file behind.
func Show(ctx context.Context, options Options) (_ Result, err error) {
	d := &demo{Options: options}
	if err := d.check(); err != nil {
		return Result{}, err
	}
	if d.dir, err = os.MkdirTemp("", "paceline-demo-"); err != nil {
		return Result{}, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(d.dir)) }()

	result := Result{Nodes: d.Nodes, Instances: d.Instances, DiskModel: d.DiskModel, LinkModel: Unpaced}
	poolCtx, stop := context.WithCancel(ctx)
	defer stop()
	upErr := local.Up(poolCtx, filepath.Join(d.dir, "pool"), d.Nodes, func(p *local.Pool) {
		defer stop()
		d.pool = p
		if err = d.prepare(poolCtx); err == nil {
			result.Runs, err = d.compare(poolCtx)
		}
	})
	return result, cmp.Or(upErr, ctx.Err(), err)
}

// check refuses what is wrong with the options before anything is started.
func (d *demo) check() error {
	if d.Instances < 1 || d.Instances > maxInstances {
		return fmt.Errorf("a demo has from 1 to %d instances, not %d", maxInstances, d.Instances)
	}
	if d.DiskModel != Unpaced {
		if _, err := disk.ModelNamed(d.DiskModel); err != nil {
			return err
		}
	}
	requests, err := trace.DebianBoot()
	if err != nil {
		return err
	}
	d.replayer = &replayer{requests: requests}
	d.workload = d.replayer.boot
	if len(d.Command) > 0 {
		d.workload, err = commandWorkload(d.Command)
	}
	return err
}

func (d *demo) prepare(ctx context.Context) error {
	if err := d.importImage(ctx); err != nil {
		return err
	}
	if len(d.Command) > 0 {
		d.Say(fmt.Sprintf("Instances: %d, each running %s", d.Instances, d.Command[0]))
	} else {
		d.Say(fmt.Sprintf("Instances: %d, each replaying a Debian boot (recorded under emulation, think times divided by 8)", d.Instances))
	}

	disks := "not paced"
	if d.DiskModel != Unpaced {
		model, err := disk.ModelNamed(d.DiskModel)
		if err != nil {
			return err
		}
		if err := d.pool.PaceDisks(ctx, d.DiskModel); err != nil {
			return err
		}
		disks = "simulated, paced to the model " + model.String()
	}
	d.Say("Disks:     " + disks)
	d.Say("Links:     loopback, not paced")
	return nil
}

func (d *demo) importImage(ctx context.Context) error {
	source, origin := d.Image, "imported"
	if d.Image == "" {
		source, origin = filepath.Join(d.dir, "generated.raw"), "generated"
		if err := generate(source, d.replayer.requests); err != nil {
			return err
		}
	}
	img, err := d.pool.Import(ctx, imageName, source, catalog.ImportOptions{})
	if err != nil {
		return err
	}
	d.Say(fmt.Sprintf("Image:     %s, %s, stored as %s over %d nodes", origin,
		humanize.IBytes(uint64(img.VirtualBytes)), humanize.IBytes(uint64(img.StoredBytes)), d.Nodes))
	if d.Image != "" {
		return nil
	}
	sum, err := replayOnFile(ctx, source, d.replayer.requests)
	d.replayer.expected.Store(&sum)
	return err
}

func (d *demo) compare(ctx context.Context) ([]Run, error) {
	runs := []Run{{Name: "on-demand"}, {Name: "first"}, {Name: "learned"}}
	for i := range runs {
		run, prefetch := &runs[i], pool.DefaultPrefetch()
		prefetch.Enabled = i > 0
		if err := d.rollOut(ctx, run, prefetch); err != nil {
			return nil, fmt.Errorf("the %s run: %w", run.Name, err)
		}
		run.Speedup = runs[0].Seconds / run.Seconds
	}
	return runs, nil
}
