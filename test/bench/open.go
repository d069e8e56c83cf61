//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/test/internal/sandbox"
)

// leafChunks is how many chunks the lowest page of a manifest covers.
const leafChunks = 1024

var openImages = []struct {
	name, label string
	size        int64
}{{"small", "2 GiB", 2 << 30}, {"large", "1 TiB", 1 << 40}}

// benchOpen opens both images on one node after another. Which pages a node holds itself is luck, so all take part
// however few runs are asked for.
func benchOpen(ctx context.Context, b *bench) error {
	t := b.table("open", fmt.Sprintf("Creating a volume and reading its first sector, from cold, on %d nodes with links of %v", nodes, gigabit))
	return sandbox.WithNetwork(ctx, nodes, func(n network) error {
		return b.withAgents(ctx, nodes, n, func(a *agents) error {
			// Every page of the manifests exists, and those on the way to the first sector are full.
			marked := func(chunk int64) bool { return chunk < leafChunks || chunk%leafChunks == 0 }
			for _, img := range openImages {
				progress("open, importing %s", img.label)
				if err := b.importSparse(ctx, a, img.name, img.size, marked); err != nil {
					return err
				}
			}
			for run := range max(b.runs, nodes) {
				if err := b.openBoth(ctx, a, n, run, t); err != nil {
					return err
				}
			}
			return nil
		})
	})
}

func (b *bench) openBoth(ctx context.Context, a *agents, n network, run int, t *table) error {
	if run%nodes == 0 {
		progress("open, emptying the caches")
		for _, img := range openImages {
			if err := a.Reset(ctx, img.name, true, true); err != nil {
				return err
			}
		}
		if err := shape(ctx, n, gigabit); err != nil {
			return err
		}
	}
	took := make([]time.Duration, len(openImages))
	for turn := range openImages {
		i := (run + turn) % len(openImages)
		var err error
		if took[i], err = b.openCold(ctx, a, openImages[i].name, run%nodes); err != nil {
			return err
		}
	}
	for i, img := range openImages {
		t.add(img.label, "milliseconds", took[i].Seconds()*1000)
		t.add(img.label, "÷ "+openImages[0].label, took[i].Seconds()/took[0].Seconds())
	}
	return nil
}

func (b *bench) openCold(ctx context.Context, a *agents, name string, node int) (time.Duration, error) {
	// A profile of its own keeps one node's open from teaching the next.
	prefetch := pool.DefaultPrefetch()
	prefetch.Profile = fmt.Sprint("node-", node)
	v, err := a.PlanVolume(ctx, local.VolumeOptions{Name: name, Image: name, Node: node, Prefetch: prefetch})
	if err != nil {
		return 0, err
	}
	if err := chill(b.dir); err != nil {
		return 0, err
	}
	sector := make([]byte, image.SectorSize)
	began := time.Now()
	client, err := a.open(ctx, v)
	if err != nil {
		return 0, err
	}
	err = client.ReadAt(ctx, sector, 0)
	took := time.Since(began)
	if err == nil && !bytes.HasPrefix(sector, mark(name, 0)) {
		err = fmt.Errorf("the first sector of image %s is wrong", name)
	}
	return took, errors.Join(err, client.Close(), a.DeleteVolume(ctx, name))
}
