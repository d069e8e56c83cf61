package main

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
)

func storedPools(t *testing.T, cli testenv.CLI, url string) []storedPool {
	t.Helper()
	return decode[struct{ Pools []storedPool }](t, cli.Run(t, "object-store", "list", url, "-o", "json")).Pools
}

// wipeNodes stops a pool, and removes every node's folder.
func wipeNodes(t *testing.T, p *testenv.LocalPool) {
	t.Helper()
	p.Stop()
	dirs, err := filepath.Glob(filepath.Join(p.Dir, "node-*"))
	ok(t, err)
	for _, dir := range dirs {
		ok(t, os.RemoveAll(dir))
	}
}

func wantImage(t *testing.T, p *testenv.LocalPool, name string, want []byte) {
	t.Helper()
	exported := filepath.Join(t.TempDir(), "exported.raw")
	p.Do(t, "image", "export", name, exported)
	if got, err := os.ReadFile(exported); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("image %s differs (%v)", name, err)
	}
}

// importAndCommit makes the images "base", whose source is then gone, and "next", and returns their contents.
func importAndCommit(t *testing.T, p *testenv.LocalPool) (base, next []byte) {
	t.Helper()
	raw, base := rawImage(t)
	p.Do(t, "image", "import", "base", raw)
	ok(t, os.Remove(raw))
	testenv.Run(t, "qemu-io", "-f", "raw", "-c", "write -P 7 1000 300000", p.CreateVolume(t, "draft", "base", 0))
	p.Do(t, "volume", "commit", "draft", "next")
	p.Do(t, "volume", "delete", "draft")
	next = slices.Clone(base)
	copy(next[1000:], bytes.Repeat([]byte{7}, 300000))
	return base, next
}

func filesBelow(t *testing.T, dir string) (files []string) {
	t.Helper()
	ok(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files = append(files, name)
		}
		return nil // what is deleted meanwhile is left out
	}))
	return files
}

func openLocal(t *testing.T, p *testenv.LocalPool) *local.Pool {
	t.Helper()
	opened, err := local.Open(p.Dir)
	ok(t, err)
	return opened
}

func hasProfile(t *testing.T, p *testenv.LocalPool) bool {
	reports, err := openLocal(t, p).Reports(t.Context())
	return err == nil && slices.ContainsFunc(reports, func(r pool.Report) bool { return len(r.Profiles) > 0 })
}

func TestBucketIsAddedToAPoolAndBringsItBack(t *testing.T) {
	t.Parallel() // it mostly waits
	dir := filepath.Join(t.TempDir(), "not", "yet")
	p := cli.Up(t, t.TempDir(), 3)
	base, next := importAndCommit(t, p)
	p.Stop()
	p = cli.Up(t, p.Dir, 3, "--object-store", "file://"+dir)
	if pools := storedPools(t, cli, "file://"+dir); len(pools) != 1 || len(pools[0].Images) != 2 {
		t.Fatalf("the bucket has %+v", pools)
	}
	if shown := p.Do(t, "status"); !strings.Contains(shown, "file://"+dir) {
		t.Errorf("status does not show the bucket:\n%s", shown)
	}

	wipeNodes(t, p)
	p = cli.Up(t, p.Dir, 3)
	wantImage(t, p, "base", base)
	wantImage(t, p, "next", next)

	// While the bucket is away the pool starts and serves, and says what is not safe yet.
	eventually(t, "the nodes have their copies again", func() bool {
		reports, err := openLocal(t, p).Reports(t.Context())
		return err == nil && !slices.ContainsFunc(reports, func(r pool.Report) bool { return r.EpochReached < r.Epoch || r.Rebalance.Missing > 0 })
	})
	p.Stop()
	ok(t, os.Rename(dir, dir+".away"))
	p = cli.Up(t, p.Dir, 3, "--object-store", "file://"+dir)
	wantImage(t, p, "next", next)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(base[:1<<20])
	source, imported := writeFile(t, "late.raw", base), make(chan error, 1)
	ctx, giveUp := context.WithCancel(t.Context())
	defer giveUp()
	options := catalog.ImportOptions{Warn: func(message string) {
		if strings.Contains(message, "waiting for the object store") && strings.Contains(message, dir) {
			giveUp()
		}
	}}
	if _, err := openLocal(t, p).Import(ctx, "later", source, options); !errors.Is(err, context.Canceled) || !strings.Contains(err.Error(), "can be used, but is not in") {
		t.Errorf("an import that is interrupted at its warning gives %v", err)
	}
	go func() {
		_, _, err := cli.Try("--local", p.Dir, "image", "import", "late", source)
		imported <- err
	}()
	eventually(t, "the image is listed", func() bool { return len(listImages(t, p)) == 4 })
	if late := listImages(t, p)[1]; late.State != "Uploading" || len(imported) > 0 {
		t.Errorf("without its bucket the import has ended, or its image is %+v", late)
	}
	wantImage(t, p, "late", base)
	ok(t, os.Rename(dir+".away", dir)) // which fails if the folder has been made again
	ok(t, <-imported)
	if late := listImages(t, p)[1]; late.State != catalog.Ready {
		t.Errorf("with its bucket the image is %+v", late)
	}
}

func TestNewPoolStartsFromABucket(t *testing.T) {
	dir := t.TempDir()
	url := "file://" + dir
	first := cli.Up(t, t.TempDir(), 2, "--object-store", url)
	ok(t, openLocal(t, first).Configure(t.Context(), func(s *pool.Settings) { s.ChunkSize = 64 << 10 }))
	base, next := importAndCommit(t, first)
	v, err := openLocal(t, first).CreateVolume(t.Context(), local.VolumeOptions{Name: "v", Image: "next", Prefetch: pool.DefaultPrefetch()})
	ok(t, err)
	testenv.Run(t, "qemu-io", "-f", "raw", "-c", "read 0 1M", v.URI)
	ok(t, openLocal(t, first).VolumeReady(t.Context(), v))
	eventually(t, "the profile is in the bucket", func() bool {
		return slices.ContainsFunc(filesBelow(t, dir), func(name string) bool { return strings.Contains(name, "/profiles/") && !strings.Contains(name, "/.") })
	})
	images := listImages(t, first)
	first.Stop()
	original := storedPools(t, cli, url)[0]

	t.Run("in place", func(t *testing.T) {
		expectError(t, `has no pool "other"`, "local", "up", "--dir", t.TempDir(), "--object-store", url, "--pool-id", "other")
		expectError(t, "only an empty folder", "local", "up", "--dir", first.Dir, "--pool-id", "other")
		p := cli.Up(t, t.TempDir(), 3, "--object-store", url, "--pool-id", original.ID)
		wantImage(t, p, "next", next)
		if got, pools := listImages(t, p), storedPools(t, cli, url); !slices.Equal(got, images) || !reflect.DeepEqual(pools, []storedPool{original}) {
			t.Errorf("the pool has %+v, and the bucket %+v", got, pools)
		}
	})

	t.Run("by adoption, which is cut short", func(t *testing.T) {
		// The commit's own pack is the only one that "base", which comes first, does not need.
		packs := filepath.Join(dir, original.ID, "packs", original.Images[1].Origin)
		aside, folder := filepath.Join(t.TempDir(), "aside"), t.TempDir()
		ok(t, os.Rename(packs, aside))
		expectError(t, "start the pool again to carry on", "local", "up", "--dir", folder, "--object-store", url)
		ok(t, os.Rename(aside, packs))

		p := cli.Up(t, folder, 3)
		pools := storedPools(t, cli, url)
		if len(pools) != 2 || !reflect.DeepEqual(pools[0], original) || len(pools[1].Images) != 2 || pools[1].ChunkSize != 64<<10 {
			t.Fatalf("the bucket has %+v", pools)
		}
		ok(t, os.RemoveAll(filepath.Join(dir, original.ID)))
		eventually(t, "the pool has the profile", func() bool { return hasProfile(t, p) })
		wipeNodes(t, p)
		if log := p.Log.String(); !strings.Contains(log, original.ID) || strings.Count(log, "Adopted an image") != 1 {
			t.Errorf("the pool does not say that it adopted the one image that it lacked:\n%s", log)
		}
		p = cli.Up(t, folder, 3)
		wantImage(t, p, "base", base)
		wantImage(t, p, "next", next)
	})

	t.Run("empty", func(t *testing.T) {
		if got := listImages(t, cli.Up(t, t.TempDir(), 1, "--object-store", url, "--adopt=false")); len(got) > 0 {
			t.Errorf("the pool has %+v", got)
		}
	})
}

func TestBucketsCAMayHaveAByteOrderMark(t *testing.T) {
	_, authority := privateServer(t, nil)
	flags := bucketFlags{endpoint: "https://s3.invalid", caFile: writeFile(t, "ca.pem", append([]byte("\ufeff"), authority...))}
	_, err := flags.location("s3://images")
	ok(t, err)
}

func TestBadObjectStores(t *testing.T) {
	dir := t.TempDir()
	for want, flags := range map[string][]string{
		"s3://BUCKET/PREFIX or file:///PATH": {"--object-store", "bucket"},
		"absolute path":                      {"--object-store", "file://relative/path"},
		"has no endpoint":                    {"--object-store", "file://" + dir, "--object-store-region", "r"},
		"needs --object-store":               {"--object-store-region", "r"},
		"only from an object store":          {"--pool-id", "id"},
		"not a directory":                    {"--object-store", "file://" + writeFile(t, "file", nil)},
		"compute nodes, not -1":              {"--compute-nodes=-1"},
	} {
		expectError(t, want, append([]string{"local", "up", "--dir", dir}, flags...)...)
	}
	expectError(t, "there is no pool", "--local", dir, "image", "list")
	expectError(t, "no such file or directory", "object-store", "list", "file://"+filepath.Join(dir, "missing"))
}
