package main

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/testenv"
)

func placedChunks(t *testing.T, pool *testenv.LocalPool) map[string][32]byte {
	return chunkFiles(t, filepath.Join(pool.Dir, "node-*", "chunks"))
}

func TestDeletingAnImageFreesItsChunks(t *testing.T) {
	raw, data := rawImage(t)
	pool := cli.Up(t, t.TempDir(), 3)
	pool.Do(t, "image", "import", "kept", raw)
	awaitOwners(t, pool, data)
	before := placedChunks(t, pool)
	_, _ = rand.NewChaCha8([32]byte{9}).Read(data[:2<<20])
	pool.Do(t, "image", "import", "doomed", writeFile(t, "doomed.raw", data))
	if len(placedChunks(t, pool)) <= len(before) {
		t.Fatal("the second image stored nothing")
	}
	pool.Do(t, "image", "delete", "doomed")
	eventually(t, "only the first image's chunks are left", func() bool { return maps.Equal(placedChunks(t, pool), before) })
	compare(t, pool.CreateVolume(t, "v", "kept", 0), raw)
}

func TestFewerNodesAreDrainedFirst(t *testing.T) {
	raw, _ := rawImage(t)
	pool := cli.Up(t, t.TempDir(), 4)
	pool.Do(t, "image", "import", "disk", raw)
	uri, copies := pool.CreateVolume(t, "v", "disk", 0), len(placedChunks(t, pool))
	pool.Stop()
	pool = cli.Up(t, pool.Dir, 2)
	if _, err := os.Stat(filepath.Join(pool.Dir, "node-2")); !os.IsNotExist(err) || len(placedChunks(t, pool)) != copies {
		t.Errorf("%d copies became %d, and a removed node's folder gives %v", copies, len(placedChunks(t, pool)), err)
	}
	compare(t, uri, raw)
}

func TestImageThatLostChunksIsImportedAgain(t *testing.T) {
	raw, data := rawImage(t)
	pool := cli.Up(t, t.TempDir(), 2)
	pool.Do(t, "image", "import", "disk", raw)
	before := placedChunks(t, pool)
	loseAll := func() {
		pool.Stop()
		for node := range 2 {
			ok(t, os.RemoveAll(filepath.Join(pool.Dir, fmt.Sprint("node-", node), "chunks")))
		}
		pool = cli.Up(t, pool.Dir, 2)
	}
	whole := func() bool {
		return maps.Equal(placedChunks(t, pool), before) && listImages(t, pool)[0].State == catalog.Ready
	}
	loseAll()
	eventually(t, "the image is whole again", whole)

	moved := writeFile(t, "moved.raw", data)
	data[0]++
	ok(t, os.WriteFile(raw, data, 0o600))
	loseAll()
	eventually(t, "the image says so", func() bool { return listImages(t, pool)[0].State == "ChunksLost" })
	expectError(t, "other content", "--local", pool.Dir, "image", "import", "disk", raw)
	pool.Do(t, "image", "import", "disk", moved)
	eventually(t, "the image is whole again", whole)
	compare(t, pool.CreateVolume(t, "v", "disk", 1), moved)
}
