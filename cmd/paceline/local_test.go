package main

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/testenv"
)

func compare(t *testing.T, uri, raw string) {
	t.Helper()
	testenv.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", uri, raw)
}

func listImages(t *testing.T, pool *testenv.LocalPool) []catalog.Image {
	t.Helper()
	return decode[struct{ Images []catalog.Image }](t, pool.Do(t, "image", "list", "-o", "json")).Images
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func TestImagesAndVolumes(t *testing.T) {
	raw, data := rawImage(t)
	qcow2 := filepath.Join(filepath.Dir(raw), "disk.qcow2")
	testenv.Run(t, "qemu-img", "convert", "-c", "-O", "qcow2", raw, qcow2)
	server := httptest.NewServer(http.FileServer(http.Dir(filepath.Dir(raw))))
	defer server.Close()

	// The folder's name is too long for a socket's path.
	pool := cli.Up(t, filepath.Join(t.TempDir(), strings.Repeat("a long & odd name ", 6)), 3)
	pool.Do(t, "image", "import", "file", raw, "--checksum", fmt.Sprintf("sha256:%x", sha256.Sum256(data)))
	pool.Do(t, "image", "import", "url", server.URL+"/disk.qcow2")
	if images := listImages(t, pool); len(images) != 2 || images[0].Digest != images[1].Digest || images[0].VirtualBytes != int64(len(data)) {
		t.Fatalf("the images are %+v", images)
	}

	written, untouched := pool.CreateVolume(t, "written", "url", 1), pool.CreateVolume(t, "untouched", "url", 1)
	testenv.Run(t, "qemu-io", "-f", "raw", "-c", "write -P 7 1000 300000", "-c", "write -z 9M 1M", written)
	copy(data[1000:], bytes.Repeat([]byte{7}, 300000))
	clear(data[9<<20 : 10<<20])
	changed := writeFile(t, "changed.raw", data)
	expectError(t, "already running", "local", "up", "--dir", pool.Dir)

	pool.Stop()
	expectError(t, "is `paceline local up` running?", "--local", pool.Dir, "volume", "list")
	expectError(t, `node 1 has volume "untouched"`, "local", "up", "--dir", pool.Dir, "--nodes", "1")
	pool = cli.Up(t, pool.Dir, 4)
	compare(t, written, changed)
	compare(t, untouched, raw)
	compare(t, pool.CreateVolume(t, "joined", "file", 3), raw)

	pool.Do(t, "volume", "commit", "written", "next")
	exported := filepath.Join(t.TempDir(), "next.raw")
	pool.Do(t, "image", "export", "next", exported)
	got, err := os.ReadFile(exported)
	var stat syscall.Stat_t
	if err != nil || !bytes.Equal(got, data) || syscall.Stat(exported, &stat) != nil || stat.Blocks*512 > 8<<20 {
		t.Errorf("the export differs, or is not sparse at %d blocks (%v)", stat.Blocks, err)
	}

	expectError(t, `in use by volume "joined"`, "--local", pool.Dir, "image", "delete", "file")
	pool.Do(t, "volume", "delete", "joined")
	pool.Do(t, "image", "delete", "file")
	pool.Do(t, "image", "reset", "url", "--caches", "--profiles")
	var cache syscall.Stat_t
	if ok(t, syscall.Stat(filepath.Join(pool.Dir, "node-1", "cache", "chunks"), &cache)); cache.Blocks*512 > 8*256<<10 {
		t.Errorf("%d bytes are left in a node cache", cache.Blocks*512)
	}
	compare(t, untouched, raw)
	volumes := decode[struct{ Volumes []local.Volume }](t, pool.Do(t, "volume", "list", "-o", "json")).Volumes
	if want := (local.Volume{Name: "written", Image: "url", Node: 1, Bytes: int64(len(data)), URI: written}); len(volumes) != 2 || !reflect.DeepEqual(volumes[1], want) {
		t.Errorf("the volumes are %+v", volumes)
	}
}

func TestBadInputLeavesNoImage(t *testing.T) {
	raw, data := rawImage(t)
	dir := filepath.Dir(raw)
	qcow2, backed := filepath.Join(dir, "disk.qcow2"), filepath.Join(dir, "backed.qcow2")
	testenv.Run(t, "qemu-img", "convert", "-O", "qcow2", raw, qcow2)
	testenv.Run(t, "qemu-img", "create", "-f", "qcow2", "-b", qcow2, "-F", "qcow2", backed)
	testenv.Run(t, "qemu-img", "convert", "-O", "qed", raw, filepath.Join(dir, "other.img"))
	ok(t, os.Truncate(qcow2, 6<<20))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/cut" {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Length", strconv.Itoa(len(data)))
		_, _ = w.Write(data[:10<<20])
	}))
	defer server.Close()

	pool := cli.Up(t, t.TempDir(), 2)
	pool.Do(t, "image", "import", "good", raw)
	pool.CreateVolume(t, "v", "good", 0)
	for _, test := range [][]string{
		{"no such file", "image", "import", "bad", filepath.Join(dir, "missing")},
		{"404", "image", "import", "bad", server.URL + "/missing"},
		{"empty", "image", "import", "bad", writeFile(t, "nothing", nil)},
		{"truncated", "image", "import", "bad", server.URL + "/cut"},
		{"truncated", "image", "import", "bad", qcow2},
		{"QED", "image", "import", "bad", filepath.Join(dir, "other.img")},
		{"backing file", "image", "import", "bad", backed},
		{"checksum", "image", "import", "bad", raw, "--checksum", "sha256:" + strings.Repeat("0", 64)},
		{"already an image", "image", "import", "good", raw},
		{"cannot name an image", "image", "import", "../bad", raw},
		{`no image named "bad"`, "volume", "create", "w", "--image", "bad"},
		{`no image named "bad"`, "image", "export", "bad", filepath.Join(dir, "out")},
		{"not a regular file", "image", "export", "good", dir},
		{"no node 2", "volume", "create", "w", "--image", "good", "--node", "2"},
		{"already a volume", "volume", "create", "v", "--image", "good", "--node", "1"},
		{"cannot name a volume", "volume", "create", "a/b", "--image", "good"},
		{`no volume named "w"`, "volume", "delete", "w"},
		{"--size give", "volume", "create", "w"},
		{"no size for a volume", "volume", "create", "w", "--size", "0"},
		{"no size for a volume", "volume", "create", "w", "--size", "64 megs"},
		{"no size for a volume", "volume", "resize", "v", "2Pi"},
		{"cannot hold an image", "volume", "create", "w", "--image", "good", "--size", "1Mi"},
		{"cannot shrink", "volume", "resize", "v", "1Mi"},
		{`no volume named "w"`, "volume", "resize", "w", "1Gi"},
		{`no volume named "w"`, "volume", "move", "w", "--node", "1"},
		{"no node 2", "volume", "move", "v", "--node", "2"},
		{"--node must", "volume", "move", "v"},
	} {
		expectError(t, test[0], append([]string{"--local", pool.Dir}, test[1:]...)...)
	}
	if images := listImages(t, pool); len(images) != 1 {
		t.Errorf("the images are %+v", images)
	}
}

// chunkFiles returns the checksum of each chunk in a node's store.
func chunkFiles(t *testing.T, dir string) map[string][32]byte {
	paths, err := filepath.Glob(filepath.Join(dir, "*", "*"))
	ok(t, err)
	files := map[string][32]byte{}
	for _, path := range paths {
		if data, err := os.ReadFile(path); err == nil { // the agent may just have renamed it
			files[path] = sha256.Sum256(data)
		}
	}
	return files
}

func TestNodesAreRebuiltFromPeers(t *testing.T) {
	raw, _ := rawImage(t)
	pool := cli.Up(t, t.TempDir(), 3)
	pool.Do(t, "image", "import", "disk", raw)
	uri := pool.CreateVolume(t, "v", "disk", 2)

	// Each node in turn loses everything, so in the end no copy is an original.
	for node, damage := range []func(dir string){
		func(dir string) { ok(t, os.RemoveAll(dir)) },
		func(dir string) { ok(t, os.RemoveAll(filepath.Join(dir, "chunks"))) },
		func(dir string) {
			for path := range chunkFiles(t, filepath.Join(dir, "chunks")) {
				ok(t, os.WriteFile(path, []byte("damaged"), 0o600))
			}
		},
	} {
		dir := filepath.Join(pool.Dir, fmt.Sprint("node-", node))
		before := chunkFiles(t, filepath.Join(dir, "chunks"))
		if len(before) == 0 {
			t.Fatalf("node %d holds no chunk", node)
		}
		pool.Stop()
		damage(dir)
		pool = cli.Up(t, pool.Dir, 3)
		eventually(t, dir+" is full again", func() bool { return maps.Equal(chunkFiles(t, filepath.Join(dir, "chunks")), before) })
	}
	compare(t, uri, raw)
}
