//go:build e2e

package boot_test

import (
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/testenv"
)

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// checkBucket needs a pool with the one image "debian", and its booted volume "vm-0".
func checkBucket(t *testing.T, pool *testenv.LocalPool, dir string) {
	b, err := bucket.Open(bucket.Location{URL: "file://" + dir}, nil)
	ok(t, err)
	measure := func() (objects int, bytes int64) {
		list, err := b.List(t.Context(), "")
		ok(t, err)
		for _, object := range list {
			bytes += object.Size
		}
		return len(list), bytes
	}
	objects, bytes := measure()
	t.Logf("Debian takes %d objects, with %.1f MiB", objects, float64(bytes)/(1<<20))
	if objects >= 100 || bytes < 100<<20 {
		t.Error("that is too many objects, or too few bytes")
	}

	// "part" is 64 MiB from within the booted disk, so its chunks lie in the packs of Debian and of the commit, and 8 MiB of its own.
	const from, shared, own = 128 << 20, 64 << 20, 8 << 20
	booted, part := filepath.Join(t.TempDir(), "booted.raw"), filepath.Join(t.TempDir(), "part.raw")
	pool.Do(t, "volume", "commit", "vm-0", "booted")
	pool.Do(t, "image", "export", "booted", booted)
	disk, err := os.Open(booted)
	ok(t, err)
	defer disk.Close()
	content, err := io.ReadAll(io.MultiReader(io.NewSectionReader(disk, from, shared), io.LimitReader(rand.NewChaCha8([32]byte{}), own)))
	ok(t, err)
	ok(t, os.WriteFile(part, content, 0o600))
	var imported struct{ StoredBytes int64 }
	ok(t, json.Unmarshal([]byte(pool.Do(t, "image", "import", "part", part, "-o", "json")), &imported))
	if _, now := measure(); now > bytes+bytes/10+own {
		t.Errorf("images that share nearly all have brought the bucket from %d to %d bytes", bytes, now)
	}

	var listed struct{ Volumes []local.Volume }
	ok(t, json.Unmarshal([]byte(pool.Do(t, "volume", "list", "-o", "json")), &listed))
	for _, v := range listed.Volumes {
		pool.Do(t, "volume", "delete", v.Name)
	}
	pool.Do(t, "image", "delete", "debian")
	pool.Do(t, "image", "delete", "booted")
	// A pack stays as it is while less than an eighth of it is dead.
	limit := imported.StoredBytes*8/7 + 1<<20
	for deadline := time.Now().Add(5 * time.Minute); bytes > limit; time.Sleep(200 * time.Millisecond) {
		if objects, bytes = measure(); time.Now().After(deadline) {
			t.Fatalf("the bucket keeps %d bytes for an image of %d", bytes, imported.StoredBytes)
		}
	}
	t.Logf("for an image of %.1f MiB, the bucket keeps %d objects with %.1f MiB", float64(imported.StoredBytes)/(1<<20), objects, float64(bytes)/(1<<20))

	pool.Stop()
	for node := range nodes {
		ok(t, os.RemoveAll(filepath.Join(pool.Dir, fmt.Sprint("node-", node))))
	}
	if !same(t, pool.Up(t, pool.Dir, nodes).CreateVolume(t, "v", "part", 0), part) {
		t.Error("the image that is left differs, when it is read from the bucket alone")
	}
}
