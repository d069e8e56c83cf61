package mounter_test

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/internal/podsocket"
	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

func TestOnlyAPlainFolderIsBoundForASocket(t *testing.T) {
	n := newNode(t)
	m := n.export("disk", mountertest.NewDisk(mib), mounter.Socket)
	folder := filepath.Join(n.root, podsocket.Socket{Volume: m.Export}.Folder())
	wantMessage(t, n.Mount(t.Context(), m), "no such file")
	must(t, os.Mkdir(filepath.Dir(folder), 0o700))
	must(t, os.Symlink(t.TempDir(), folder))
	wantMessage(t, n.Mount(t.Context(), m), "opening the folder of the socket")
	n.wantClean()
}

// The kubelet sees the mounts through propagation, from another mount namespace.
func TestPropagatedSocketFolderIsReadOnly(t *testing.T) {
	n := newNode(t)
	peer := filepath.Join(n.root, "peer")
	must(t, os.Mkdir(peer, 0o755))
	must(t, unix.Mount("tmpfs", n.KubeletDir, "tmpfs", 0, ""))
	must(t, unix.Mount("", n.KubeletDir, "", unix.MS_SHARED, ""))
	must(t, unix.Mount(n.KubeletDir, peer, "", unix.MS_BIND, ""))
	m := n.export("disk", mountertest.NewDisk(mib), mounter.Socket)
	must(t, os.MkdirAll(filepath.Join(n.root, podsocket.Socket{Volume: m.Export}.Folder()), 0o755))
	n.mount(m)
	for _, name := range []string{"file", ".agent/file"} {
		wantError(t, name, os.WriteFile(filepath.Join(peer, filepath.Base(m.Target), name), nil, 0o600), unix.EROFS)
	}

	n.kill()
	n.startMounter()
	must(t, n.Check(t.Context(), m))
	must(t, n.Unmount(t.Context(), m.Target, m.Export))
	if mounts := mountertest.Mounts(t, peer); len(mounts) != 1 {
		t.Errorf("%d mounts are left for the kubelet", len(mounts)-1)
	}
}
