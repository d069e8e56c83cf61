package nvcache

import (
	"archive/zip"
	"io/fs"
	"testing"

	"github.com/paceline-io/paceline/pkg/disk"
)

// version1 returns the files that the first release left when it was killed. The log has three writes of volume 1, the
// last of them not flushed, and volume 2 is parked.
func version1(t *testing.T) *disk.Memory {
	archive, err := zip.OpenReader("testdata/version1.zip")
	check(t, err)
	defer archive.Close()
	memory := disk.NewMemory()
	for _, f := range archive.File {
		data, err := fs.ReadFile(archive, f.Name)
		check(t, err, disk.WriteFile(memory, f.Name, data))
	}
	return memory
}

// TestVersion1OpensWhole also cuts the power at each step of the first Open, and of the write after it.
func TestVersion1OpensWhole(t *testing.T) {
	for steps, finished := int64(0), false; !finished; steps++ {
		r := &rig{t: t, memory: version1(t)}
		doomed := &process{Memory: r.memory}
		doomed.steps.Store(steps)
		r.config = Config{FS: doomed, StoreID: "store", Settings: settings(MinBytes, 100, 100, trackSize)}
		if r.open() == nil {
			finished = r.write(4, 64<<10, sector) == nil && r.volume.Flush(t.Context()) == nil
			r.kill()
		}
		r.memory.Crash(uint64(steps))

		r.config.FS = r.memory
		check(t, r.open())
		r.want(1, 0, 4096)
		r.want(2, 4096, sector)
		r.want(1, 4096+sector, 16<<10-sector)
		r.want(3, 32<<10, 4096)
		if finished {
			r.want(4, 64<<10, sector)
		}
		parked := &rig{t: t}
		var err error
		parked.volume, err = r.cache.Attach(ID{2}, parked)
		check(t, err)
		parked.want(7, 4096, 16<<10)
		if l, _, err := readSector[label](r.cache.log.file, 0); err != nil || l.Version != 2 {
			t.Fatalf("the label has version %d, so an older program would misread the log: %v", l.Version, err)
		}
	}
}
