package agent_test

import (
	"context"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// deleteImage deletes an image as a control plane does.
func (p *testPool) deleteImage(id string) {
	p.Helper()
	p.state.Images = slices.DeleteFunc(slices.Clone(p.state.Images), func(img pool.Image) bool { return img.ID == id })
	p.state.Tombstones = p.state.Tombstones.With(id)
	p.apply()
}

func (p *testPool) outlastGrace() {
	time.Sleep(p.state.Settings.DeletionGrace)
	p.settle()
	p.settle()
}

// files counts an image's chunks in stores and caches.
func (p *testPool) files(data []byte) (n int) {
	eachChunk(data, func(_ int64, digest image.Digest, _ []byte) {
		for _, files := range p.disks {
			if _, err := files.Stat(chunkFile(digest)); err == nil {
				n++
			}
		}
	})
	return n + p.cached(data)
}

const cacheFile = "cache/chunks"

// cached counts the slots of the node caches' files that hold one of an image's chunks.
func (p *testPool) cached(data []byte) (n int) {
	digests := map[image.Digest]bool{}
	eachChunk(data, func(_ int64, digest image.Digest, _ []byte) { digests[digest] = true })
	for _, files := range p.disks {
		slots, _ := disk.ReadFile(files, cacheFile) // a node may have none
		for slot := range slices.Chunk(slots, chunkSize) {
			if digests[image.Sum(slot)] {
				n++
			}
		}
	}
	return n
}

// parts returns runs of 20 chunks, from which images that share some are put together.
func parts() (a, b, c, d []byte) {
	part := func(seed byte) []byte { return content(seed, 20)[:20*chunkSize] }
	return part(1), part(2), part(3), part(4)
}

func TestDeletionSparesSharedChunksAndARunningImport(t *testing.T) {
	inPool(t, 4, func(p *testPool) {
		own, shared, reused, fresh := parts()
		doomed, kept, third := slices.Concat(own, shared, reused), slices.Concat(shared, shared), slices.Concat(reused, fresh)
		doomedDigest, keptDigest := p.importImage(doomed), p.importImage(kept)
		p.create(1, pool.VolumeSpec{ID: "boot", Image: doomedDigest, Namespace: "ns", Prefetch: pool.DefaultPrefetch()})
		p.expectContent(p.volume(1, "boot"), doomed)
		p.ok(p.agents[1].DeleteVolume(p.Context(), "boot"))

		receiver, err := p.agents[2].BeginImport(p.Context(), "third")
		p.ok(err)
		defer receiver.Close()
		eachChunk(third, func(index int64, digest image.Digest, stored []byte) { p.ok(receiver.Add(index, digest, stored, 0)) })

		p.deleteImage("image-0")
		time.Sleep(p.state.Settings.DeletionGrace - time.Second)
		if p.expectCopies(doomed); p.files(own) <= 2*16 {
			p.Fatal("no chunk was cached")
		}
		p.outlastGrace()
		if n := p.files(own); n != 0 {
			p.Errorf("%d files of the deleted image are left", n)
		}
		for node, a := range p.agents {
			if report := a.Report(); len(report.Profiles)+len(report.Unclaimed) > 0 {
				p.Errorf("node %d reports %+v", node, report)
			}
		}

		// The third is complete, and no image yet, when the second goes as well.
		result, err := receiver.Finish(int64(len(third)))
		p.ok(err)
		p.expectCopies(kept)
		p.expectImage(3, keptDigest, kept)
		p.deleteImage("image-1")
		p.outlastGrace()
		p.expectCopies(third)
		p.expectImage(0, result.Digest, third)

		p.deleteImage("third")
		p.outlastGrace()
		for node, a := range p.agents {
			if used := a.Report().UsedBytes; used != 0 {
				p.Errorf("with no image left, node %d holds %d bytes", node, used)
			}
		}
	})
}

// interrupting calls a function after the agent has said what it uses, and before the asker hears it.
type interrupting struct {
	peer.Peer
	after func()
}

func (i interrupting) Uses(ctx context.Context) (peer.GCRoots, error) {
	defer i.after()
	return i.Peer.Uses(ctx)
}

func TestImportThatBeginsDuringASweepKeepsItsChunks(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		data := content(1, 20)
		p.importImage(data)
		p.send(1, "pending", content(2, 20)) // so that node 0 has pins of node 1, and asks it
		p.deleteImage("image-0")
		time.Sleep(p.state.Settings.DeletionGrace - time.Millisecond)
		imported := make(chan struct{})
		var once sync.Once
		p.network.Listen(name(1), interrupting{p.agents[1].Peer(), func() {
			once.Do(func() {
				time.Sleep(time.Second) // node 1 has swept by now
				p.send(1, "again", data)
				close(imported)
			})
		}})
		<-imported
		p.outlastGrace()
		p.expectCopies(data)
	})
}

func TestOnlyATombstoneDeletes(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		data, other := content(1, 50), content(2, 5)
		digest := p.importImage(data)
		p.importImage(other)
		absent := p.state.Images[0].Stored()
		p.state.Images = p.state.Images[1:]
		p.apply()
		// Every node that knew the image is replaced, and then a sweep runs for another.
		p.resize(0, 0, 0, 1, 1, 1)
		p.awaitBalance()
		for node := range 3 {
			p.stop(node)
			p.disks[node] = disk.NewMemory()
			p.start(node)
		}
		p.stop(3)
		p.start(3)
		p.deleteImage("image-1")
		p.outlastGrace()
		if n := p.files(other); n != 0 {
			p.Errorf("%d files of the deleted image are left", n)
		}
		p.expectCopies(data)
		p.expectImage(4, digest, data)
		if got := p.agents[3].Report().Unclaimed; !slices.Equal(got, []pool.StoredImage{absent}) {
			p.Errorf("the unclaimed images are %+v", got)
		}
	})
}

func TestSweepWaits(t *testing.T) {
	doomed, kept := content(1, 50), content(2, 50)
	for title, c := range map[string]struct {
		trouble string
		// obstruct is called once both images are there, and returns what clears the way.
		obstruct func(p *testPool) func()
	}{
		"for the sender of chunks after a restart": {"only node node-2 knows", func(p *testPool) func() {
			p.send(2, "other", content(3, 20))
			p.stop(2)
			for node := range 2 {
				p.stop(node)
				p.start(node)
			}
			return func() { p.start(2) }
		}},
		"for a volume on a node that is away": {"", func(p *testPool) func() {
			p.create(2, pool.VolumeSpec{ID: "v", Image: p.state.Images[0].Digest})
			p.apply()
			p.stop(2)
			return func() {
				p.start(2)
				p.expectContent(p.volume(2, "v"), doomed)
				p.ok(p.agents[2].DeleteVolume(p.Context(), "v"))
			}
		}},
		"for a volume": {"", func(p *testPool) func() {
			p.create(2, pool.VolumeSpec{ID: "v", Image: p.state.Images[0].Digest})
			return func() {
				p.expectContent(p.volume(2, "v"), doomed)
				p.ok(p.agents[2].DeleteVolume(p.Context(), "v"))
			}
		}},
		"for a live manifest": {"the manifest of image ns/image-1", func(p *testPool) func() {
			for _, files := range p.disks {
				_ = files.Remove(chunkFile(p.state.Images[1].Digest)) // two of them have it
			}
			for node := range p.agents { // which have the page in memory
				p.stop(node)
				p.start(node)
			}
			return func() { p.send(0, "image-1", kept) }
		}},
	} {
		t.Run(title, func(t *testing.T) {
			inPool(t, 3, func(p *testPool) {
				p.importImage(doomed)
				digest := p.importImage(kept)
				p.settle()
				release := c.obstruct(p)
				p.deleteImage("image-0")
				p.outlastGrace()
				p.expectCopies(doomed)
				p.expectCopies(kept)
				troubles := p.agents[0].Report().Troubles
				if c.trouble != "" && !slices.ContainsFunc(troubles, func(t pool.Trouble) bool {
					return t.Task == "deleting unused chunks" && strings.Contains(t.Error, c.trouble)
				}) {
					p.Errorf("the troubles are %+v", troubles)
				}

				release()
				p.apply()
				p.outlastGrace()
				if n := p.files(doomed); n != 0 || len(p.agents[0].Report().Troubles) > 0 {
					p.Errorf("%d files are left, and the troubles are %+v", n, p.agents[0].Report().Troubles)
				}
				p.expectImage(1, digest, kept)
			})
		})
	}
}

func TestAgentThatMissedAnImageKeepsItsChunks(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		data := content(1, 50)
		p.importImage(data)
		p.deleteImage("image-0")
		stale := p.agents[2]
		p.agents[2] = nil
		p.state.Images = []pool.Image{{ID: "new", Digest: p.send(0, "new", data)}}
		p.apply()
		p.outlastGrace()
		p.agents[2] = stale
		p.expectCopies(data)
	})
}

func TestTombstoneEndsAnImportAndFreesWhatItSent(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		data := content(1, 20)
		receiver, err := p.agents[0].BeginImport(p.Context(), "half")
		p.ok(err)
		defer receiver.Close()
		eachChunk(data, func(index int64, digest image.Digest, stored []byte) { p.ok(receiver.Add(index, digest, stored, 0)) })
		p.outlastGrace()
		p.expectCopies(data)

		p.deleteImage("half")
		p.outlastGrace()
		if _, err := receiver.Finish(int64(len(data))); err == nil || p.files(data) != 0 {
			p.Errorf("the import ends with %v, and %d files are left", err, p.files(data))
		}
		if _, err := p.agents[1].BeginImport(p.Context(), "half"); err == nil {
			p.Error("a deleted image can be imported")
		}
	})
}
