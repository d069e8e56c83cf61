package csi_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

// startContainer binds the target as a container runtime does, which makes the top mount writable. It returns the
// folder, which any uid can reach.
func (n *node) startContainer() (folder string, stop func()) {
	folder = testenv.SocketDir(n.t)
	must(n.t, unix.Mount(n.target, folder, "", unix.MS_BIND|unix.MS_REC, ""))
	stop = func() { mountertest.Detach(n.t, folder) }
	n.t.Cleanup(stop)
	must(n.t, unix.Mount("", folder, "", unix.MS_PRIVATE|unix.MS_REC, ""))
	must(n.t, unix.Mount("", folder, "", unix.MS_REMOUNT|unix.MS_BIND, ""))
	return folder, stop
}

func uriIn(folder, export string) string { return nbd.URI(filepath.Join(folder, "nbd.sock"), export) }

// asUser runs a program with a uid that owns nothing.
func asUser(t *testing.T, program string, args ...string) (string, error) {
	t.Helper()
	testenv.NeedPrograms(t, program)
	command := exec.CommandContext(t.Context(), program, args...)
	command.Dir, command.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 4321, Gid: 4321}}
	output, err := command.CombinedOutput()
	return string(output), err
}

func qemuIO(t *testing.T, uri string, args ...string) {
	t.Helper()
	if output, err := asUser(t, "qemu-io", append(args, "-f", "raw", uri)...); err != nil {
		t.Fatalf("qemu-io %q: %v\n%s", args, err, output)
	}
}

func (n *node) wantNoSockets() {
	n.t.Helper()
	if left, _ := filepath.Glob(filepath.Join(filepath.Dir(n.NBDSocket), "sockets", "*")); len(left) > 0 {
		n.t.Errorf("left %v", left)
	}
}

func TestSocketServesItsVolumeAlone(t *testing.T) {
	n := newNode(t)
	n.engine.Add("other", mountertest.NewDisk(1<<20))
	must(t, n.publish(n.request("mode=Socket")))
	folder, stop := n.startContainer()

	qemuIO(t, uriIn(folder, ""), "-c", "write -P 7 512 4k", "-c", "flush")
	qemuIO(t, uriIn(folder, "csi-1"), "-c", "read -P 7 512 4k")
	if !bytes.Equal(n.engine.disk.Get(512, 4096), bytes.Repeat([]byte{7}, 4096)) {
		t.Error("the write did not reach the volume")
	}
	if output, err := asUser(t, "nbdinfo", uriIn(folder, "other")); err == nil {
		t.Errorf("another volume was opened:\n%s", output)
	}
	if output, err := asUser(t, "nbdinfo", "--list", uriIn(folder, "")); err != nil || strings.Count(output, "export=") != 1 || !strings.Contains(output, "csi-1") {
		t.Errorf("the list of exports (%v):\n%s", err, output)
	}
	for _, name := range []string{"file", ".agent/file"} {
		if err := os.WriteFile(filepath.Join(folder, name), nil, 0o600); !errors.Is(err, unix.EROFS) {
			t.Errorf("root making %s: %v", name, err)
		}
	}
	if err := os.Chmod(filepath.Join(folder, "nbd.sock"), 0); !errors.Is(err, unix.EROFS) {
		t.Errorf("root changing the socket: %v", err)
	}

	conn, err := net.Dial("unix", filepath.Join(folder, "nbd.sock"))
	must(t, err)
	defer conn.Close()
	stop()
	n.finish()
	n.wantNoSockets()
	if _, err := io.ReadAll(conn); err != nil && !errors.Is(err, unix.ECONNRESET) {
		t.Errorf("a connection to a deleted volume: %v", err)
	}
}

func TestReadOnlySocketStaysSo(t *testing.T) {
	n := newNode(t)
	n.engine.disk.Put(bytes.Repeat([]byte{7}, 4096), 0)
	request := n.request("mode=Socket")
	request.Readonly = true
	must(t, n.publish(request))
	folder, _ := n.startContainer()
	wantStatus(t, n.publish(n.request("mode=Socket")), codes.AlreadyExists, "read-only true")

	for range 2 {
		if output, err := asUser(t, "nbdinfo", "--is", "read-only", uriIn(folder, "")); err != nil {
			t.Errorf("the export is not marked read-only: %v\n%s", err, output)
		}
		// Without strict mode, libnbd sends what the flag forbids.
		for _, change := range []string{"h.pwrite(bytes(512), 0)", "h.trim(512, 0)", "h.zero(512, 0)"} {
			output, err := asUser(t, "/usr/bin/python3", "-m", "nbd", "-u", uriIn(folder, ""), "-c", "h.set_strict_mode(0)", "-c", change)
			if err == nil || !strings.Contains(output, "Operation not permitted") {
				t.Errorf("%s: %v\n%s", change, err, output)
			}
		}
		qemuIO(t, uriIn(folder, ""), "-r", "-c", "read -P 7 0 4k")
		n.stopDriver()
		n.startDriver()
	}
}

func TestSocketOutlivesTheAgentAndTheMounter(t *testing.T) {
	n := newNode(t)
	must(t, n.engine.CreateVolume(t.Context(), pool.VolumeSpec{ID: claimID, ImageName: "team/debian"}))
	must(t, n.publish(n.claimRequest("mode=Socket")))
	folder, stop := n.startContainer()
	client, err := nbd.Dial(t.Context(), filepath.Join(folder, "nbd.sock"), "", n.Log)
	must(t, err)
	defer client.Close()

	n.stopMounter()
	n.stopDriver()
	n.startDriver()
	must(t, client.WriteAt(t.Context(), bytes.Repeat([]byte{9}, 512), 0))
	n.startMounter()
	if orphans, err := mounter.NewClient(n.MounterSocket).Orphans(t.Context()); err != nil || len(orphans) > 0 {
		t.Errorf("the new mounter reports %v as lost (%v)", orphans, err)
	}
	second := n.claimRequest("mode=Socket", "csi.storage.k8s.io/pod.uid=uid-2")
	second.TargetPath = filepath.Join(n.KubeletDir, "second")
	second.VolumeCapability.AccessMode.Mode = spec.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER
	wantStatus(t, n.publish(second), codes.FailedPrecondition, "in use by another pod")
	must(t, n.publish(n.claimRequest("mode=Socket")))
	if usage := n.usage(); usage[0].GetTotal() != 1<<20 {
		t.Errorf("the usage is %v", usage)
	}
	qemuIO(t, uriIn(folder, ""), "-c", "read -P 9 0 512")

	stop()
	n.unpublishClaim()
	n.wantLeft(1, 0)
	n.wantNoSockets()
}

func TestSocketUnderAReleasedMounter(t *testing.T) {
	n := newDriver(t)
	listener, err := net.Listen("unix", n.MounterSocket)
	must(t, err)
	released := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, fmt.Sprintf("invalid request: this mounter has no mode %q", "Socket"), http.StatusBadRequest)
	})}
	go func() { _ = released.Serve(listener) }()
	defer released.Close()

	wantStatus(t, n.publish(n.request("mode=Socket")), codes.Unavailable, "the mounter of node node-1 is too old for mode Socket")
	n.wantLeft(0, 0)
	n.wantNoSockets()
}
