package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	images      = 12
	imageChunks = trace.DebianBootSize / chunkSize
	rollouts    = 300

	// Each of these happens once in so many rollouts.
	scanEvery    = 50
	versionEvery = 10
	shiftEvery   = 75
	peersEvery   = 4

	unreadPercent  = 10 // prefetched and never read, relative to what is read
	changedPercent = 33 // of the chunks of a new version
)

// A workload is the chunks that a recorded trace reads, in the order of their first reads.
type workload struct {
	name   string
	chunks []int64
}

func readWorkloads(dir string) ([]workload, error) {
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var workloads []workload
	for _, file := range files {
		if filepath.Ext(file.Name()) != ".csv" {
			continue
		}
		requests, err := trace.ReadFile(filepath.Join(dir, file.Name()))
		if err != nil {
			return nil, err
		}
		w, seen := workload{name: file.Name()}, map[int64]bool{}
		for _, r := range requests {
			if r.Op != trace.Read || r.Bytes == 0 {
				continue
			}
			for chunk, last := span(r.Offset, r.Bytes); chunk <= last; chunk++ {
				if !seen[chunk] {
					seen[chunk] = true
					w.chunks = append(w.chunks, chunk)
				}
			}
		}
		if len(w.chunks) == 0 {
			return nil, fmt.Errorf("%s has no reads", file.Name())
		}
		workloads = append(workloads, w)
	}
	if len(workloads) == 0 {
		return nil, fmt.Errorf("%s has no .csv file", dir)
	}
	return workloads, nil
}

// events says what happens besides rollouts.
type events struct{ scans, versions, shifts bool }

func rolloutScenarios(workloads []workload) []scenario {
	workingSet := 0
	for i := range images {
		workingSet += len(workloads[i%len(workloads)].chunks)
	}
	with := func(name string, e events) scenario {
		return scenario{name, workingSet, func(n *node, seed uint64) { playRollouts(n, seed, workloads, e) }}
	}
	return []scenario{
		with("Rollouts", events{}),
		with("Scans", events{scans: true}),
		with("Scans, new versions", events{scans: true, versions: true}),
		with("Scans, shifting popularity", events{scans: true, shifts: true}),
	}
}

func playRollouts(n *node, seed uint64, workloads []workload, e events) {
	random := rand.New(rand.NewPCG(seed, 0))
	var ranked [images]*diskImage // the most popular first
	for i := range ranked {
		ranked[i] = &diskImage{reads: workloads[i%len(workloads)].chunks, content: map[int64]image.Digest{}, random: random}
	}
	for i := range rollouts {
		if i == 0 || e.shifts && i%shiftEvery == 0 {
			random.Shuffle(images, func(a, b int) { ranked[a], ranked[b] = ranked[b], ranked[a] })
		}
		n.now += time.Minute + time.Duration(random.Int64N(int64(time.Hour)))
		chosen := ranked[zipf(random)]
		if e.versions && random.IntN(versionEvery) == 0 {
			chosen.change()
		}
		chosen.rollOut(n)
		if e.scans && i%scanEvery == scanEvery/2 {
			n.now += time.Minute
			ranked[random.IntN(images)].scan(n)
		}
	}
}

// zipf draws the rank r, counted from 0, with a weight of 1/(r+1).
func zipf(random *rand.Rand) int {
	for {
		if rank := random.IntN(images); random.IntN(rank+1) == 0 {
			return rank
		}
	}
}

// diskImage shares no chunk with another.
type diskImage struct {
	reads   []int64
	content map[int64]image.Digest // filled on demand
	random  *rand.Rand
}

func (d *diskImage) chunk(index int64) image.Digest {
	digest, ok := d.content[index]
	if !ok {
		digest = newChunk(d.random)
		d.content[index] = digest
	}
	return digest
}

// rollOut is a learned rollout: prefetch brings everything into memory, and the instances read it from there.
func (d *diskImage) rollOut(n *node) {
	for _, index := range d.reads {
		n.want(d.chunk(index))
		if d.random.IntN(100) < unreadPercent {
			n.fetch(d.chunk(d.random.Int64N(imageChunks)))
		}
	}
	if d.random.IntN(peersEvery) == 0 {
		for _, index := range d.reads {
			n.get(d.chunk(index))
		}
	}
	for range 1 + d.random.IntN(3) { // the instances on this node
		n.now += time.Second
		for _, index := range d.reads {
			n.touch(d.chunk(index))
		}
	}
}

// scan reads every chunk once, as a backup does. Its own hits are not counted.
func (d *diskImage) scan(n *node) {
	for index := range int64(imageChunks) {
		n.now += 2 * time.Millisecond
		digest := d.chunk(index)
		n.fetch(digest)
		n.touch(digest)
	}
}

// change turns the image into its next version.
func (d *diskImage) change() {
	for index := range int64(imageChunks) {
		if d.random.IntN(100) < changedPercent {
			delete(d.content, index)
		}
	}
}
