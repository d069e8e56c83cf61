package main

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/image"
)

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// holders returns, sorted, the nodes that have a placed copy of a chunk.
func holders(t *testing.T, p *testenv.LocalPool, digest image.Digest) (nodes []string) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(p.Dir, "node-*", "chunks", digest.Hex()[:2], digest.Hex()))
	ok(t, err)
	for _, path := range paths {
		nodes = append(nodes, filepath.Base(filepath.Join(path, "../../..")))
	}
	return nodes
}

func chunksOf(data []byte) (digests []image.Digest) {
	size := pool.DefaultSettings().ChunkSize
	for chunk := range slices.Chunk(data, size) {
		digests = append(digests, image.Sum(slices.Concat(chunk, make([]byte, size-len(chunk)))))
	}
	return digests
}

// awaitOwners waits until an image's chunks are on their owners alone. An import also goes round a node that is only slow.
func awaitOwners(t *testing.T, p *testenv.LocalPool, data []byte) {
	t.Helper()
	state, err := openLocal(t, p).State()
	ok(t, err)
	zeros := image.Sum(make([]byte, state.Settings.ChunkSize))
	for _, digest := range chunksOf(data) {
		owners := slices.Sorted(slices.Values(state.Layout.Owners(digest.Key())))
		eventually(t, "only its owners have each chunk", func() bool { return digest == zeros || slices.Equal(holders(t, p, digest), owners) })
	}
}

func TestImportGoesRoundAFrozenNode(t *testing.T) {
	t.Parallel() // it mostly waits
	for name, flags := range map[string][]string{"alone": nil, "with a bucket": {"--object-store", "file://" + t.TempDir()}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := cli.Up(t, t.TempDir(), 4, flags...)
			for _, node := range []int{0, 3} { // the one that is offered an import first, and another
				data := noise(byte(node), 8<<20)
				thaw, began := p.Freeze(t, node), time.Now()
				p.Do(t, "image", "import", fmt.Sprint("image-", node), writeFile(t, "disk.raw", data))
				t.Logf("with node %d frozen, the import took %v", node, time.Since(began).Round(10*time.Millisecond))
				for _, digest := range chunksOf(data) {
					if nodes := holders(t, p, digest); len(nodes) < 2 || slices.Contains(nodes, local.NodeName(node)) {
						t.Fatalf("chunk %s is on %q", digest, nodes)
					}
				}
				thaw()
				awaitOwners(t, p, data)
				wantImage(t, p, fmt.Sprint("image-", node), data)
			}
		})
	}
}

func TestDeletionDoesNotWaitForAFrozenNode(t *testing.T) {
	t.Parallel() // it mostly waits
	p, doomed, used := cli.Up(t, t.TempDir(), 4), noise(1, 4<<20), noise(2, 4<<20)
	p.Do(t, "image", "import", "doomed", writeFile(t, "doomed.raw", doomed))
	p.Do(t, "image", "import", "used", writeFile(t, "used.raw", used))
	uri := p.CreateVolume(t, "v", "used", 3)

	thaw := p.Freeze(t, 3) // not node 0, which has received the imports: what it has just sent stays pinned while it is away
	expectError(t, `in use by volume "v"`, "--local", p.Dir, "image", "delete", "used")
	p.Do(t, "image", "delete", "doomed")
	wantImage(t, p, "used", used)
	awaitGone := func(but string) {
		for _, digest := range chunksOf(doomed) {
			eventually(t, "the chunks are gone", func() bool {
				return !slices.ContainsFunc(holders(t, p, digest), func(node string) bool { return node != but })
			})
		}
	}
	awaitGone("node-3")
	thaw()
	awaitGone("")
	compare(t, uri, writeFile(t, "used.raw", used))
}

func TestVolumeAndDeletionExcludeEachOther(t *testing.T) {
	p := cli.Up(t, t.TempDir(), 2)
	opened, source := openLocal(t, p), writeFile(t, "disk.raw", noise(1, 1<<20))
	for round := range 8 {
		name := fmt.Sprint("round-", round)
		p.Do(t, "image", "import", name, source)
		planned, err := opened.PlanVolume(t.Context(), local.VolumeOptions{Name: name, Image: name})
		ok(t, err)
		deleted := make(chan error, 1)
		go func() { deleted <- opened.Delete(context.WithoutCancel(t.Context()), name) }()
		time.Sleep(time.Duration(round*round) * 200 * time.Microsecond)
		if created, deleted := opened.CreatePlanned(t.Context(), planned), <-deleted; (created == nil) == (deleted == nil) {
			t.Fatalf("exactly one must succeed, and the creation gave %v, the deletion %v", created, deleted)
		}
	}
}

func TestComputeNodesStoreNothing(t *testing.T) {
	raw, data := rawImage(t)
	p := cli.Up(t, t.TempDir(), 3, "--compute-nodes", "1")
	p.Do(t, "image", "import", "disk", raw)
	compare(t, p.CreateVolume(t, "v", "disk", 3), raw)
	if shown := p.Do(t, "status"); strings.Count(shown, "compute") != 1 {
		t.Errorf("status does not show one compute node:\n%s", shown)
	}
	awaitOwners(t, p, data)
	placed := placedChunks(t, p)
	before, err := openLocal(t, p).State()
	ok(t, err)

	p.Stop()
	p = cli.Up(t, p.Dir, 3, "--compute-nodes", "2")
	after, err := openLocal(t, p).State()
	if err != nil || after.Layout.Epoch != before.Layout.Epoch || !maps.Equal(placedChunks(t, p), placed) {
		t.Errorf("a new compute node has moved chunks, or made epoch %d of %d (%v)", after.Layout.Epoch, before.Layout.Epoch, err)
	}

	// Node 2 hands its copies over and becomes a compute node, and node 4 leaves.
	p.Stop()
	p = cli.Up(t, p.Dir, 2, "--compute-nodes", "2")
	for path := range placedChunks(t, p) {
		if !strings.Contains(path, "/node-0/") && !strings.Contains(path, "/node-1/") {
			t.Fatalf("a compute node has %s", path)
		}
	}
	compare(t, p.CreateVolume(t, "w", "disk", 2), raw)
}
