package agent_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

func (p *testPool) edit(node int, file string, change func([]byte) []byte) {
	p.Helper()
	data, err := disk.ReadFile(p.disks[node], file)
	p.ok(err)
	p.ok(disk.WriteFile(p.disks[node], file, change(data)))
}

func flipped(data []byte) []byte {
	data[len(data)/2] ^= 1
	return data
}

func garbage([]byte) []byte { return []byte("garbage") }

func TestDamagedFilesDoNotStopTheAgent(t *testing.T) {
	spoil := func(files ...string) func(*testPool) {
		return func(p *testPool) {
			for _, file := range files {
				p.edit(0, file, garbage)
			}
		}
	}
	asFile := func(folder string) func(*testPool) {
		return func(p *testPool) {
			p.ok(errors.Join(p.disks[0].RemoveAll(folder), disk.WriteFile(p.disks[0], folder, nil)))
		}
	}
	for title, test := range map[string]struct {
		damage  func(*testPool)
		refusal string // of the volume that was there
	}{
		"an identity":         {spoil("store.json"), ""},
		"both identities":     {spoil("store.json", "store.copy.json"), "which held its latest writes, is gone"},
		"state and ledger":    {spoil("state.json", "images.json", "imports.json"), ""},
		"the cache's folder":  {asFile("cache"), ""},
		"the store's folder":  {asFile("chunks"), ""},
		"the write cache":     {spoil("write-cache"), "which held its latest writes, is gone"},
		"no write cache":      {func(p *testPool) { p.ok(p.disks[0].Remove("write-cache")) }, "which held its latest writes, is gone"},
		"no overlay":          {func(p *testPool) { p.ok(p.disks[0].Remove("volumes/old/overlay.data")) }, "overlay.data"},
		"the map of the same": {spoil("volumes/old/overlay.map"), "overlay.map"},
	} {
		t.Run(title, func(t *testing.T) {
			inPool(t, 3, func(p *testPool) {
				data := content(1, 30)
				spec := pool.VolumeSpec{ID: "old", Image: p.importImage(data), Claim: "ns/claim"}
				p.ok(p.create(0, spec).Zero(p.Context(), 0, 512))
				p.stop(0)
				test.damage(p)
				p.start(0)
				p.apply()

				p.expectImage(0, spec.Image, data)
				if test.refusal == "" {
					p.expectContent(p.volume(0, "old"), slices.Concat(make([]byte, 512), data[512:]))
				} else if err := p.agents[0].CreateVolume(p.Context(), spec); err == nil || !strings.Contains(err.Error(), test.refusal) {
					p.Errorf("the volume gives %v", err)
				}
				p.settle()
				p.expectCopies(data)
			})
		})
	}
}

func TestNewerFormatsAreRefusedAndLeftAlone(t *testing.T) {
	newerRecord := func(text []byte) []byte { return bytes.Replace(text, []byte(`"format": 1`), []byte(`"format": 2`), 1) }
	for file, change := range map[string]func([]byte) []byte{
		"store.json": newerRecord, "state.json": newerRecord, "images.json": newerRecord, "imports.json": newerRecord,
		"write-cache": func(data []byte) []byte {
			data[8]++
			binary.LittleEndian.PutUint32(data[508:], crc32.Checksum(data[:508], crc32.MakeTable(crc32.Castagnoli)))
			return data
		},
	} {
		inPool(t, 1, func(p *testPool) {
			p.importImage(content(1, 3))
			p.stop(0)
			var newer []byte
			p.edit(0, file, func(data []byte) []byte { newer = change(data); return newer })
			_, err := agent.Open(agent.Config{Node: name(0), Data: p.disks[0], Network: &p.network})
			if now, _ := disk.ReadFile(p.disks[0], file); err == nil || !regexp.MustCompile(`format (2|version 3)`).MatchString(err.Error()) || !bytes.Equal(now, newer) {
				p.Fatalf("with a newer %s, Open gives %v", file, err)
			}
		})
	}
}

func TestScrubFindsWhatNobodyReads(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		p.state.Settings.ScrubInterval = 10 * time.Minute
		data := content(1, 30)
		p.expectImage(0, p.importImage(data), data)
		p.settle()
		eachChunk(data, func(_ int64, digest image.Digest, _ []byte) {
			if _, err := p.disks[0].Stat(chunkFile(digest)); err == nil {
				p.edit(0, chunkFile(digest), flipped)
			}
		})
		time.Sleep(11 * time.Minute)
		p.expectCopies(data)
		if p.agents[0].Report().DamagedChunks == 0 {
			p.Error("no copy was found damaged")
		}
	})
}

func TestDamagedCacheIsNeverServed(t *testing.T) {
	inPool(t, 4, func(p *testPool) {
		p.state.Settings.MemoryCacheBytes = 0
		data := content(1, 30)
		digest := p.importImage(data)
		p.expectImage(0, digest, data)
		p.settle()
		sound, err := disk.ReadFile(p.disks[0], cacheFile)
		p.ok(err)
		file, err := p.disks[0].Open(cacheFile)
		p.ok(err)
		for off := 7; off < len(sound); off += chunkSize {
			_, err := file.WriteAt([]byte{^sound[off]}, int64(off))
			p.ok(err)
		}
		p.ok(file.Close())
		if p.cached(data) != 0 {
			p.Fatal("some chunks were not damaged")
		}
		p.expectImage(0, digest, data)
		if p.settle(); p.cached(data) != 25 {
			p.Errorf("%d of 25 chunks are cached again", p.cached(data))
		}
	})
}

func TestLostImageAndBadModelHoldUpNothingElse(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		lost, data := p.importImage(content(1, 3)), content(2, 30)
		p.create(0, pool.VolumeSpec{ID: "orphan", Image: lost})
		p.state.Settings.CustomDiskModel = "rpm: fast"
		sound := p.importImage(data)
		for node := range 2 {
			p.stop(node)
			p.ok(p.disks[node].Remove(chunkFile(lost)))
		}
		p.ok(errors.Join(p.disks[0].RemoveAll("chunks"), p.disks[0].RemoveAll("cache")))
		p.start(1)
		p.start(0)
		if err := p.volume(0, "orphan").ReadAt(p.Context(), make([]byte, 512), 0); err == nil {
			p.Error("an image without a manifest can be read")
		}
		p.expectImage(0, sound, data)
		p.settle()
		p.expectCopies(data)
		if troubles := fmt.Sprint(p.agents[0].Report().Troubles); !strings.Contains(troubles, "customModel") {
			p.Errorf("the troubles are %s", troubles)
		}
	})
}

func TestReadFailsAtTheSetTime(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		p.state.Settings.ReadTimeout = 20 * time.Second
		data := content(1, 10)
		v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(data)})
		p.stop(1)
		p.stop(2)
		p.ok(p.disks[0].RemoveAll("chunks"))
		began := time.Now()
		err := v.ReadAt(p.Context(), make([]byte, 512), 0)
		if took := time.Since(began); err == nil || took < 20*time.Second || took > 22*time.Second || p.agents[0].Report().FailedFetches != 1 {
			p.Errorf("after %v of virtual time, the read gives %v", took, err)
		}
	})
}
