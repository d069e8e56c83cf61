package main

import (
	"bufio"
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

// mountVolume returns once `volume mount` is ready. stop signals it, and returns how it ended.
func mountVolume(t *testing.T, pool *testenv.LocalPool, name, folder string) (stop func(os.Signal) error) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), cli.Program, "--local", pool.Dir, "volume", "mount", name, folder)
	cmd.Env, cmd.Stderr = append(os.Environ(), cli.Env...), os.Stderr
	stdout, err := cmd.StdoutPipe()
	ok(t, err)
	ok(t, cmd.Start())
	if line, err := bufio.NewReader(stdout).ReadString('\n'); line != "ready\n" {
		t.Fatalf("volume mount printed %q: %v", line, err)
	}
	return func(signal os.Signal) error { return errors.Join(cmd.Process.Signal(signal), cmd.Wait()) }
}

func TestVolumeMount(t *testing.T) {
	testenv.NeedRoot(t, "/dev/fuse")
	raw, data := rawImage(t)
	pool, parent := cli.Up(t, t.TempDir(), 2), t.TempDir()
	t.Cleanup(func() { mountertest.Detach(t, parent) })
	pool.Do(t, "image", "import", "image", raw)
	uri := pool.CreateVolume(t, "vm", "image", 1)
	pool.CreateVolume(t, "other", "image", 0)
	folder := filepath.Join(parent, "new folder")
	file := filepath.Join(folder, "disk.img")

	stop := mountVolume(t, pool, "vm", folder)
	compare(t, file, raw)
	testenv.Run(t, "qemu-io", "-f", "raw", "--cache=none", "-c", "write -P 7 1M 4k", file)
	copy(data[1<<20:], bytes.Repeat([]byte{7}, 4096))
	changed := writeFile(t, "changed.raw", data)
	for _, c := range []struct {
		want string
		args []string
	}{
		{`volume "vm" is mounted`, []string{"mount", "vm", filepath.Join(parent, "second")}},
		{`volume "vm" is mounted`, []string{"delete", "vm"}},
		{"volume vm is mounted at", []string{"mount", "other", folder}},
		{"is not empty", []string{"mount", "other", parent}},
		{"not a directory", []string{"mount", "other", raw}},
		{`there is no volume named "none"`, []string{"mount", "none", folder}},
	} {
		expectError(t, c.want, append([]string{"--local", pool.Dir, "volume"}, c.args...)...)
	}

	pool.Stop()
	pool = cli.Up(t, pool.Dir, 2)
	compare(t, file, changed)

	if stop(syscall.SIGKILL) == nil {
		t.Fatal("volume mount had ended before it was killed")
	}
	for _, signal := range []os.Signal{syscall.SIGTERM, syscall.SIGINT} {
		stop = mountVolume(t, pool, "vm", folder)
		compare(t, file, changed)
		ok(t, stop(signal))
		if entries, err := os.ReadDir(folder); err != nil || len(entries) > 0 || len(mountertest.Mounts(t, parent)) > 0 {
			t.Errorf("after %v the folder holds %v (%v), or is mounted", signal, entries, err)
		}
	}
	compare(t, uri, changed)
	pool.Do(t, "volume", "delete", "vm")
}

func TestVolumeMountIsTakenOver(t *testing.T) {
	testenv.NeedRoot(t, "/dev/fuse")
	raw, _ := rawImage(t)
	pool, folder := cli.Up(t, filepath.Join(t.TempDir(), strings.Repeat("deep", 30)), 1), t.TempDir()
	t.Cleanup(func() { mountertest.Detach(t, folder) })
	pool.Do(t, "image", "import", "image", raw)
	pool.CreateVolume(t, "vm", "image", 0)
	stop := mountVolume(t, pool, "vm", folder)
	file, err := os.OpenFile(filepath.Join(folder, "disk.img"), os.O_RDWR|syscall.O_DIRECT, 0)
	ok(t, err)
	defer file.Close()

	for round := range byte(3) {
		want, got := bytes.Repeat([]byte{round + 1}, 4096), make([]byte, 4096)
		_, err := file.WriteAt(want, 0)
		ok(t, err)
		previous := stop
		stop = mountVolume(t, pool, "vm", folder+"/.")
		ok(t, previous(syscall.Signal(0))) // it ends by itself
		if _, err := file.ReadAt(got, 0); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("after take-over %d the open file reads %d, %v", round, got[0], err)
		}
		expectError(t, `volume "vm" is mounted`, "--local", pool.Dir, "volume", "delete", "vm")
	}
	ok(t, file.Close())
	ok(t, stop(syscall.SIGTERM))
	if sockets, _ := filepath.Glob(filepath.Join(pool.Dir, "*.next")); len(sockets) > 0 || len(mountertest.Mounts(t, folder)) > 0 {
		t.Errorf("the last process left its mount, or %q", sockets)
	}
	pool.Do(t, "volume", "delete", "vm")
}

func TestVolumeMountNamesWhatItLacks(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.NeedPrograms(t, "unshare")
	raw, _ := rawImage(t)
	pool := cli.Up(t, t.TempDir(), 1)
	pool.Do(t, "image", "import", "image", raw)
	pool.CreateVolume(t, "vm", "image", 0)
	for want, words := range map[string][]string{
		"takes root": {"--user", "--map-user=1000"},
		"takes FUSE": {"--mount", "sh", "-c", `mount -t tmpfs tmpfs /dev && exec "$0" "$@"`},
	} {
		_, stderr, err := testenv.CLI{Program: "unshare", Env: cli.Env}.Try(append(words, cli.Program, "--local", pool.Dir, "volume", "mount", "vm", t.TempDir())...)
		if err == nil || !strings.Contains(stderr, want) {
			t.Errorf("want an error with %q, got %v\n%s", want, err, stderr)
		}
	}
}
