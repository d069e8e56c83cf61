package main

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"flag"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

var keep = flag.String("keep", "", "have TestReleasedPoolsOpen first write a pool to testdata/released/`NAME`.tar.gz")

// releasedContents returns the image of the kept pools, and what their volume holds. They must never change.
func releasedContents() (base, written []byte) {
	base = make([]byte, 96<<10+512)
	_, _ = rand.NewChaCha8([32]byte{}).Read(base[:8<<10])
	for at := 8 << 10; at < 80<<10; at += 8 {
		binary.LittleEndian.PutUint64(base[at:], uint64(at/1024))
	}
	written = slices.Clone(base)
	copy(written[1<<10:], bytes.Repeat([]byte{0xa1}, 72<<10)) // more than the write cache, so part is in the overlay
	clear(written[20<<10 : 30<<10])
	copy(written[90<<10:], bytes.Repeat([]byte{0xb2}, 1<<10))
	return base, written
}

// TestReleasedPoolsOpen keeps the promise that what a release has stored opens whole in every later one. Each archive
// is a pool as a version left it, and is never written again. A change of format adds one with -keep.
func TestReleasedPoolsOpen(t *testing.T) {
	base, written := releasedContents()
	if *keep != "" {
		keepPool(t, filepath.Join("testdata/released", *keep+".tar.gz"))
	}
	archives, _ := filepath.Glob("testdata/released/*.tar.gz")
	if len(archives) == 0 {
		t.Fatal("there is no pool to open")
	}
	for _, archive := range archives {
		t.Run(filepath.Base(archive), func(t *testing.T) {
			dir := t.TempDir()
			testenv.Run(t, "tar", "-xzf", archive, "--no-same-owner", "-C", dir)
			stored := chunkFiles(t, filepath.Join(dir, "node-1", "chunks"))
			running := cli.Up(t, dir, 3)
			p, err := local.Open(dir)
			ok(t, err)
			reports, err := p.Reports(t.Context())
			ok(t, err)
			profiles := 0
			for _, r := range reports {
				if r.Epoch != 2 || r.DamagedChunks > 0 {
					t.Errorf("the placement or a chunk did not open: %+v", r)
				}
				for _, profile := range r.Profiles {
					profiles += int(min(profile.Instances, profile.Chunks))
				}
			}
			volumes, err := p.Volumes(t.Context())
			if err != nil || len(volumes) != 2 || profiles != 2 {
				t.Fatalf("there are %d copies of the profile, and the volumes %+v (%v)", profiles, volumes, err)
			}
			for _, v := range volumes {
				compare(t, v.URI, writeFile(t, "written", written))
			}
			for name, want := range map[string][]byte{"base": base, "committed": written} {
				compare(t, running.CreateVolume(t, name, name, 2), writeFile(t, name, want))
			}
			if now := chunkFiles(t, filepath.Join(dir, "node-1", "chunks")); !maps.Equal(now, stored) {
				t.Error("chunks have moved: the placement is not what it was")
			}
		})
	}
}

// keepPool writes a pool with one of everything: both codecs of chunks, a manifest, a placement with history, a profile, a
// node cache, overlays, a log with dirty records, and a parked file.
func keepPool(t *testing.T, archive string) {
	if _, err := os.Stat(archive); err == nil {
		t.Fatalf("%s exists", archive)
	}
	base, _ := releasedContents()
	dir := t.TempDir()
	running := cli.Up(t, dir, 2)
	p, err := local.Open(dir)
	ok(t, err)
	ok(t, p.Configure(t.Context(), func(s *pool.Settings) {
		s.ChunkSize, s.WriteCache.Bytes, s.WriteCache.Policy = 4<<10, 64<<10, nvcache.WriteBehind
	}))
	running.Do(t, "image", "import", "base", writeFile(t, "base", base))
	running.Stop()
	running = cli.Up(t, dir, 3)
	for node, name := range []string{"logged", "parked"} {
		v, err := p.CreateVolume(t.Context(), local.VolumeOptions{Name: name, Image: "base", Node: node, Prefetch: pool.Prefetch{Enabled: node == 0, Profile: "default"}})
		ok(t, err)
		testenv.Run(t, "qemu-io", "-f", "raw", "-c", "read 0 96k", "-c", "write -P 0xa1 1k 72k", "-c", "write -z 20k 10k", "-c", "write -P 0xb2 90k 1k", v.URI)
		ok(t, p.VolumeReady(t.Context(), v))
	}
	running.Do(t, "volume", "commit", "logged", "committed")
	running.Stop()

	// A volume that cannot be opened has its cached writes parked.
	overlay := filepath.Join(dir, "node-1/volumes/parked/overlay.data")
	ok(t, os.Rename(overlay, overlay+".away"))
	running = cli.Up(t, dir, 3)
	eventually(t, "the pool is at rest", func() bool {
		reports, err := p.Reports(t.Context())
		return err == nil && !slices.ContainsFunc(reports, func(r pool.Report) bool { return r.EpochReached != 2 || r.Rebalance != pool.Rebalance{} })
	})
	running.Stop()
	ok(t, os.Rename(overlay+".away", overlay))
	if parked, _ := filepath.Glob(filepath.Join(dir, "node-1/*.parked")); len(parked) != 1 {
		t.Fatalf("the parked files are %q", parked)
	}

	// The archive holds neither a key nor a path of the machine.
	files, err := disk.Dir(dir)
	ok(t, err)
	var contents map[string]json.RawMessage
	ok(t, record.Read(files, "pool.json", &contents))
	delete(contents, "sources")
	ok(t, record.Write(files, "pool.json", contents))
	testenv.Run(t, "tar", "-czf", archive, "--sort=name", "--owner=0", "--group=0", "--numeric-owner", "--exclude=authority.json", "--exclude=*.sock", "-C", dir, ".")
}
