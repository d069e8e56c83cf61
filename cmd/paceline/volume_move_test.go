package main

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/testenv"
)

func TestBlankVolumeGrowsAndMoves(t *testing.T) {
	pool := cli.Up(t, t.TempDir(), 3)
	first := strings.TrimSpace(pool.Do(t, "volume", "create", "data", "--size", "4Mi", "--node", "2"))
	want := make([]byte, 8<<20)
	compare(t, first, writeFile(t, "blank.raw", want[:4<<20]))
	address, err := url.Parse(first)
	ok(t, err)
	open, err := nbd.Dial(t.Context(), address.Query().Get("socket"), "data", slog.Default())
	ok(t, err)
	defer open.Close()
	write := func(pattern byte, off int64) {
		t.Helper()
		data := bytes.Repeat([]byte{pattern}, 70000)
		ok(t, open.WriteAt(t.Context(), data, off))
		copy(want[off:], data)
	}

	write(1, 1000)
	moved := pool.Do(t, "volume", "move", "data", "--node", "0")
	uri := strings.TrimSuffix(moved, "\n")
	if again := pool.Do(t, "volume", "move", "data", "--node", "0"); again != moved || uri == first || strings.Contains(uri, "\n") {
		t.Fatalf("the volume was at %q, and moving it printed %q and then %q", first, moved, again)
	}
	write(2, 50000)
	pool.Do(t, "volume", "resize", "data", "8Mi")
	testenv.Run(t, "qemu-io", "-f", "raw", "-c", "write -P 3 7M 1M", uri)
	copy(want[7<<20:], bytes.Repeat([]byte{3}, 1<<20))
	written := writeFile(t, "written.raw", want)
	compare(t, uri, written)
	compare(t, first, written)
	volumes := decode[struct{ Volumes []local.Volume }](t, pool.Do(t, "volume", "list", "-o", "json")).Volumes
	if len(volumes) != 1 || volumes[0].URI != uri || volumes[0].Bytes != 8<<20 || volumes[0].Error != "" {
		t.Errorf("the volumes are %+v", volumes)
	}
	pool.Do(t, "volume", "commit", "data", "image")
	compare(t, pool.CreateVolume(t, "clone", "image", 1), written)

	// The node that it has left can go.
	ok(t, open.Close())
	pool.Stop()
	pool = cli.Up(t, pool.Dir, 2)
	compare(t, strings.TrimSpace(pool.Do(t, "volume", "move", "data", "--node", "1")), written)
	pool.Do(t, "volume", "delete", "data")
	for node := range 2 {
		pool.Do(t, "volume", "create", "data", "--size", "1Mi", "--node", fmt.Sprint(node))
		pool.Do(t, "volume", "delete", "data")
	}
}

func TestMovedVolumeIsNotDeletedWhileItsHomeIsAway(t *testing.T) {
	pool := cli.Up(t, t.TempDir(), 2)
	pool.Do(t, "volume", "create", "data", "--size", "1Mi")
	address, err := url.Parse(strings.TrimSpace(pool.Do(t, "volume", "move", "data", "--node", "1")))
	ok(t, err)
	socket := filepath.Join(filepath.Dir(address.Query().Get("socket")), "control.sock")
	ok(t, os.Rename(socket, socket+".aside"))
	expectError(t, "node 1 of the pool", "--local", pool.Dir, "volume", "delete", "data")
	ok(t, os.Rename(socket+".aside", socket))
	pool.Do(t, "volume", "delete", "data")
}
