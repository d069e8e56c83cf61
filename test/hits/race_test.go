package hits_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/pool"
)

var (
	seed   = flag.Uint64("seed", 1, "chooses the requests and the order of the faults")
	rounds = flag.Int("rounds", 3, "how many volumes TestReadsRaceEverything goes through, each under every fault")
)

const (
	readers, writers = 4, 2
	sectors          = imageSize / sectorSize
	chunkSectors     = chunkSize / sectorSize
	// readsPerFault are checked while a fault lasts, and as many again after it.
	readsPerFault = 400
)

// race is one volume under load.
type race struct {
	*node
	volume *volume
	model  *model
	random *rand.Rand // the faults'
	ctx    context.Context
	reads  atomic.Int64
	// writable is how many chunks, from the first, are written to. A written chunk is never a hit again, so it grows
	// slowly, and readers crowd around its end.
	writable atomic.Int64
}

func TestReadsRaceEverything(t *testing.T) {
	n := newNode(t)
	for round := range uint64(*rounds) {
		r := &race{node: n, volume: n.newVolume(fmt.Sprint("v", round)), model: newModel(), random: rand.New(rand.NewPCG(*seed, round))}
		n.awaitHits(r.volume)
		r.run()
		check := r.model.beginRead(0, sectors)
		got, err := r.volume.readAll()
		must(t, errors.Join(err, check(got)))
		r.volume.close()
		t.Logf("seed %d, round %d: %d reads, %d writes and trims", *seed, round, r.reads.Load(), r.model.last)
	}
}

func (r *race) run() {
	ctx, stop := context.WithCancel(r.t.Context())
	guests, ctx := errgroup.WithContext(ctx)
	r.ctx = ctx
	defer func() {
		stop()
		must(r.t, guests.Wait())
	}()
	for i := range readers + writers {
		random := rand.New(rand.NewPCG(r.random.Uint64(), 0))
		guests.Go(func() (err error) {
			for err == nil && ctx.Err() == nil {
				if i < readers {
					err = r.read(random)
				} else {
					err = r.write(random, i-readers)
				}
			}
			return err
		})
	}

	faults := []func() (undo func()){r.evict, r.damage, r.damage, r.truncate, r.fillDisk, r.kill}
	for _, i := range r.random.Perm(len(faults)) {
		undo := faults[i]()
		r.advance()
		undo()
		r.advance()
	}
}

// advance opens a few more chunks to the writers while reads go on.
func (r *race) advance() {
	const steps = 4
	for range steps {
		r.writable.Add(1)
		goal := r.reads.Load() + readsPerFault/steps
		r.eventually("reads go on", func() bool { return r.reads.Load() >= goal || r.ctx.Err() != nil })
	}
}

func (r *race) read(random *rand.Rand) error {
	first := random.IntN(sectors)
	if random.IntN(2) == 0 {
		first = max(0, int(r.writable.Load()-2)*chunkSectors) + random.IntN(2*chunkSectors)
	}
	count := min(1+random.IntN(1<<random.IntN(12)), sectors-first)
	got := make([]byte, count*sectorSize)
	check := r.model.beginRead(first, count)
	if _, err := r.volume.file.ReadAt(got, int64(first)*sectorSize); err != nil {
		return err
	}
	r.reads.Add(1)
	return check(got)
}

// write changes a part of the newest of the writer's own chunks. Writer 0 goes through disk.img, and writer 1 behind
// the mounter's back.
func (r *race) write(random *rand.Rand, writer int) error {
	chunk := int(r.writable.Load()) - 1
	if chunk -= (chunk + writer) & 1; chunk < 0 {
		time.Sleep(time.Millisecond)
		return nil
	}
	first := chunk*chunkSectors + random.IntN(chunkSectors)
	count := min(1+random.IntN(1<<random.IntN(10)), (chunk+1)*chunkSectors-first)
	v, acknowledged := r.model.beginWrite(first, count)
	data, off := make([]byte, count*sectorSize), int64(first)*sectorSize
	for i := range count {
		v.fill(data[i*sectorSize:], first+i)
	}
	for ; r.ctx.Err() == nil; time.Sleep(time.Millisecond) { // as QEMU's guest goes on once there is room
		switch err := r.send(writer, v, data, off); {
		case err == nil:
			acknowledged()
			return nil
		case !errors.Is(err, syscall.ENOSPC):
			return err
		}
	}
	return nil
}

func (r *race) send(writer int, v version, data []byte, off int64) error {
	switch {
	case writer == 0 && v.isTrim():
		return unix.Fallocate(int(r.volume.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, int64(len(data)))
	case writer == 0:
		_, err := r.volume.file.WriteAt(data, off)
		return err
	case v.isTrim():
		return r.volume.client.Zero(r.t.Context(), off, int64(len(data)))
	}
	return r.volume.client.WriteAt(r.t.Context(), data, off)
}

// evict leaves the cache so few slots that each is reused all the time.
func (r *race) evict() func() {
	r.configure(func(s *pool.Settings) { s.CacheBytes, s.CacheEviction = 6*chunkSize, "LRU" })
	return func() {
		r.configure(func(s *pool.Settings) { s.CacheBytes = pool.DefaultSettings().CacheBytes })
	}
}

// editCache changes the files of the node cache, unless the agent is just making them anew.
func (r *race) editCache(edit func(file *os.File, size int64) error) {
	for _, name := range []string{"chunks", "index"} {
		file, err := os.OpenFile(filepath.Join(r.dataDir(), "cache", name), os.O_RDWR, 0)
		if errors.Is(err, os.ErrNotExist) {
			continue
		}
		must(r.t, err)
		info, err := file.Stat()
		must(r.t, err)
		must(r.t, errors.Join(edit(file, info.Size()), file.Close()))
	}
}

// damage flips bits, and writes blocks to the wrong place.
func (r *race) damage() func() {
	r.editCache(func(file *os.File, size int64) error {
		const block, label = 4096, 16
		data := make([]byte, block)
		for i := int64(0); i < min(size/512, 200) && size > block; i++ {
			from, to := r.random.Int64N(size/block)*block, r.random.Int64N(size/block)*block
			part := data
			if i%4 != 0 || to == 0 {
				from = label + r.random.Int64N(size-label)
				part, to = data[:1], from
			}
			_, _ = file.ReadAt(part, from) // any bytes will do
			if len(part) == 1 {
				part[0] ^= 1 << r.random.IntN(8)
			}
			if _, err := file.WriteAt(part, to); err != nil {
				return err
			}
		}
		return nil
	})
	return func() {}
}

func (r *race) truncate() func() {
	r.editCache(func(file *os.File, size int64) error { return file.Truncate(r.random.Int64N(size + 1)) })
	return func() {}
}

// fillDisk takes the cache's own space too, so that its slots cannot be filled again.
func (r *race) fillDisk() func() {
	filler, err := os.Create(filepath.Join(r.disk, "filler"))
	must(r.t, err)
	r.editCache(func(file *os.File, size int64) error {
		return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, size/2, size+1)
	})
	for off, piece := int64(0), int64(diskSize); piece >= 4096; {
		if err := unix.Fallocate(int(filler.Fd()), 0, off, piece); errors.Is(err, syscall.ENOSPC) {
			piece /= 2
		} else {
			must(r.t, err)
			off += piece
		}
	}
	return func() { must(r.t, errors.Join(filler.Close(), os.Remove(filler.Name()))) }
}

func (r *race) kill() func() {
	r.signal(syscall.SIGKILL)
	// The pool's commands need the agent, which has returned once it answers.
	return func() { must(r.t, r.volume.client.Flush(r.t.Context())) }
}
