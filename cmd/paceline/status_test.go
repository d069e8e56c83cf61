package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/internal/cli/status"
)

func TestStatusDoctorAndPluginOnALocalPool(t *testing.T) {
	raw, data := rawImage(t)
	pool := cli.Up(t, t.TempDir(), 4)
	pool.Do(t, "image", "import", "disk", raw)
	pool.CreateVolume(t, "v", "disk", 1)
	read := func() status.Repository {
		return decode[status.Status](t, pool.Do(t, "status", "-o", "json")).Repositories[0]
	}
	awaitOwners(t, pool, data)
	var r status.Repository
	eventually(t, "every node answers in time", func() bool {
		r = read()
		return !slices.ContainsFunc(r.Nodes, func(n status.Node) bool { return n.State != "Serving" })
	})
	var used int64
	for _, n := range r.Nodes {
		if used += n.UsedBytes; n.SharePercent != 25 || (n.Volumes == 1) != (n.Name == "node-1") {
			t.Errorf("a node is %+v", n)
		}
	}
	if r.State != "Ready" || r.Copies != 2 || len(r.Images) != 1 || r.Images[0].Volumes != 1 || used != 2*r.Images[0].StoredBytes {
		t.Errorf("the pool is %+v", r)
	}
	if text := pool.Do(t, "status") + pool.Do(t, "doctor"); !strings.Contains(text, "local/disk") || !strings.Contains(text, "data folder") {
		t.Errorf("they print:\n%s", text)
	}

	if text := cli.Run(t, "doctor", "--object-store", "file://"+t.TempDir()); !strings.Contains(text, "put, read by range, listed and deleted") {
		t.Errorf("of a bucket, doctor prints:\n%s", text)
	}

	program, err := os.Executable()
	ok(t, err)
	calledAs := func(name string, args ...string) string {
		link := cli
		link.Program = filepath.Join(t.TempDir(), name)
		ok(t, os.Symlink(program, link.Program))
		return link.Run(t, args...)
	}
	if help := calledAs("kubectl-paceline", "status", "--help"); !strings.Contains(help, "kubectl paceline status") || !strings.Contains(help, "--context") {
		t.Errorf("the help is:\n%s", help)
	}
	if words := calledAs("kubectl_complete-paceline", "--local", pool.Dir, "image", "delete", ""); !strings.HasPrefix(words, "disk\n") {
		t.Errorf("the completions are %q", words)
	}

	pool.Stop()
	if r := read(); r.State != "Stopped" || r.Nodes[0].State != "Away" {
		t.Errorf("a stopped pool is %+v", r)
	}
}
