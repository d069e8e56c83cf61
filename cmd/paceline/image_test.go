package main

import (
	"archive/tar"
	"bytes"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/registry"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/static"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/testenv"
)

// privateServer serves a disk over TLS, as /disk.raw and as the containerDisk "disk", to me:hunter2 or the token hunter2.
func privateServer(t *testing.T, disk []byte) (host string, ca []byte) {
	var layer bytes.Buffer
	archive := tar.NewWriter(&layer)
	ok(t, archive.WriteHeader(&tar.Header{Name: "disk/disk.img", Size: int64(len(disk))}))
	_, err := archive.Write(disk)
	ok(t, err)
	ok(t, archive.Close())
	img, err := mutate.AppendLayers(empty.Image, static.NewLayer(layer.Bytes(), types.DockerUncompressedLayer))
	ok(t, err)
	images := registry.New(registry.Logger(log.New(io.Discard, "", 0)))
	open := httptest.NewServer(images)
	defer open.Close()
	tag, err := name.NewTag(open.Listener.Addr().String() + "/disk")
	ok(t, err)
	ok(t, remote.Write(tag, img))

	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch user, password, _ := r.BasicAuth(); {
		case user+":"+password != "me:hunter2" && r.Header.Get("Authorization") != "Bearer hunter2":
			w.Header().Set("WWW-Authenticate", `Basic realm="disks"`)
			w.WriteHeader(http.StatusUnauthorized)
		case r.URL.Path == "/disk.raw":
			_, _ = w.Write(disk)
		default:
			images.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String(), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
}

func TestEverySourceImportsAndExportsAlike(t *testing.T) {
	data := make([]byte, 3<<20+1024)
	for _, at := range []int{0, 20 << 10, 1<<20 - 100, len(data) - 4096} {
		_, _ = rand.NewChaCha8([32]byte{byte(at >> 12)}).Read(data[at:][:4096])
	}
	raw, pool := writeFile(t, "disk.raw", data), cli.Up(t, t.TempDir(), 1)
	want, imports := decode[catalog.Image](t, pool.Do(t, "image", "import", "-o", "json", "raw", raw)).Digest, 0
	check := func(args ...string) {
		t.Helper()
		imports++
		image, exported := fmt.Sprint("image-", imports), filepath.Join(t.TempDir(), "exported")
		img := decode[catalog.Image](t, pool.Do(t, append([]string{"image", "import", "-o", "json", image}, args...)...))
		pool.Do(t, "image", "export", image, exported)
		got, err := os.ReadFile(exported)
		var stat syscall.Stat_t
		if err != nil || img.Digest != want || !bytes.Equal(got, data) || syscall.Stat(exported, &stat) != nil || stat.Blocks*512 > 128<<10 {
			t.Errorf("%v: digest %v, want %v; the export has %d bytes in %d blocks (%v)", args, img.Digest, want, len(got), stat.Blocks, err)
		}
	}

	for _, format := range [][2]string{
		{"raw", "preallocation=off"}, {"qcow2", "extended_l2=on"}, {"vmdk", "subformat=streamOptimized"}, {"vdi", "static=off"},
		{"vpc", "force_size=on"}, {"vpc", "force_size=on,subformat=fixed"}, {"vhdx", "block_size=1M"},
	} {
		path := filepath.Join(t.TempDir(), "disk")
		testenv.Run(t, "qemu-img", "convert", "-f", "raw", "-O", format[0], "-o", format[1], raw, path)
		check(path)
		for program, suffix := range map[string]string{"gzip": ".gz", "xz": ".xz", "zstd": ".zst"} {
			testenv.Run(t, program, "-k", "-1", path)
			check(path + suffix)
		}
	}

	host, authority := privateServer(t, data)
	ca, secret := "--ca-file="+writeFile(t, "ca", authority), writeFile(t, "secret", []byte("hunter2\n"))
	url, reference := "https://"+host+"/disk.raw", "docker://"+host+"/disk"
	check(url, ca, "--username=me", "--password-file", secret)
	check(url, ca, "--token-file", secret)
	check(writeFile(t, "url", []byte("https://me:hunter2@"+host+"/disk.raw\n")), ca, "--url-in-file")
	check(reference, ca, "--pull-secret-file", writeFile(t, "config", fmt.Appendf(nil, `{"auths": {%q: {"auth": "bWU6aHVudGVyMg=="}}}`, host)))
	expectError(t, "401", "--local", pool.Dir, "image", "import", "bad", reference, ca)
	expectError(t, "no Secrets", "--local", pool.Dir, "image", "import", "bad", url, "--secret=login")

	// The connection breaks, and by then the file is another.
	var asked atomic.Bool
	replaced := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if !asked.Swap(true) {
			_, _ = w.Write(bytes.Repeat([]byte{1}, 1<<20))
			panic(http.ErrAbortHandler)
		}
		_, _ = w.Write(data)
	}))
	defer replaced.Close()
	check(replaced.URL)
}
