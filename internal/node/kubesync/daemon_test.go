package kubesync

import (
	"bytes"
	"context"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/node/daemon"
	"github.com/paceline-io/paceline/internal/node/upload"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image/source"
)

// member is a real daemon with its link.
type member struct {
	*daemon.Daemon
	name, dir   string
	credentials *pki.Credentials
	stop        func()
}

func (m *member) start(t *testing.T, apiAway bool) {
	t.Helper()
	config := linkConfig(t, m.name, nil)
	if apiAway {
		config.API.Dial = func(context.Context, string, string) (net.Conn, error) { return nil, syscall.ECONNREFUSED }
	}
	d, err := daemon.Open(daemon.Config{
		Node: m.name, DataDir: m.dir, PeerAddress: "127.0.0.1:0", NBDSocket: filepath.Join(testenv.SocketDir(t), "nbd.sock"),
		Credentials: config.Credentials, Log: config.Log,
	})
	check(t, err)
	stopDaemon := background(t, func(ctx context.Context) {
		if err := d.Run(ctx); err != nil {
			t.Error(err)
		}
	})
	config.Engine, config.Address = d.Agent, d.Address()
	config.Data, err = disk.Dir(m.dir)
	check(t, err)
	stopLink := run(t, config)
	m.Daemon, m.credentials, m.stop = d, config.Credentials, func() { stopLink(); stopDaemon() }
}

// send imports content as an importer would.
func (m *member) send(t *testing.T, r *repository, diskImage *v1alpha1.DiskImage, content []byte) {
	t.Helper()
	bundle, err := r.authority.Issue(pki.Identity{Role: pki.Importer, Name: string(diskImage.UID)}, time.Hour)
	check(t, err)
	var credentials pki.Credentials
	check(t, credentials.Set(bundle))
	file := filepath.Join(t.TempDir(), "disk.raw")
	check(t, os.WriteFile(file, content, 0o600))
	src, err := source.OpenFile(t.Context(), file, source.Options{})
	check(t, err)
	defer src.Close()
	_, err = upload.Send(t.Context(), []string{m.Address()}, &credentials, src)
	check(t, err)
}

// The operator places no node before this has happened.
func TestAgentTakesUpAPoolWithoutNodes(t *testing.T) {
	needServer(t)
	m, r := &member{name: newNode(t).Name, dir: t.TempDir()}, newRepository(t)
	m.start(t, false)
	certificate := r.admit(t, m.name)
	eventually(t, "the certificate", func() bool { return presents(m.credentials, certificate) })
	awaitStatus(t, m.name, "the pool", func(s v1alpha1.StorageNodeStatus) bool {
		return s.PoolID == r.layout.PoolID && s.Epoch == 0 && s.Error == ""
	})
}

func TestLifeOfARealPool(t *testing.T) {
	needServer(t)
	a, b := &member{name: newNode(t).Name, dir: t.TempDir()}, &member{name: newNode(t).Name, dir: t.TempDir()}
	r := newRepository(t, a.name, b.name)
	a.start(t, false)
	b.start(t, false)
	certificateA, certificateB := r.admit(t, a.name), r.admit(t, b.name)
	eventually(t, "the agents to know each other", func() bool {
		return len(a.Agent.State().Addresses) == 2 && presents(a.credentials, certificateA) && presents(b.credentials, certificateB)
	})

	content, diskImage := make([]byte, 256<<10), r.newImage(t)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	a.send(t, r, diskImage, content)
	imported := awaitStatus(t, a.name, "the import's digest", func(s v1alpha1.StorageNodeStatus) bool {
		return len(s.Imports) == 1 && s.Imports[0].ImageUID == diskImage.UID && s.Imports[0].Digest != ""
	})
	setStatus(t, diskImage, v1alpha1.DiskImageStatus{Digest: imported.Status.Imports[0].Digest})
	awaitStatus(t, a.name, "the import to be forgotten", func(s v1alpha1.StorageNodeStatus) bool { return s.Imports == nil })

	pod := newPod(t, a.name)
	img, _ := a.Agent.State().Image("default", diskImage.Name)
	check(t, a.Agent.CreateVolume(t.Context(), pool.VolumeSpec{ID: "volume", Image: img.Digest, Namespace: "default", Instance: string(pod.UID)}))
	read := func() {
		t.Helper()
		volume, err := a.Agent.Volume("volume")
		check(t, err)
		got := make([]byte, len(content))
		check(t, volume.ReadAt(t.Context(), got, 0))
		if !bytes.Equal(got, content) {
			t.Fatal("the volume differs from its image")
		}
	}
	read()
	setReady(t, pod, corev1.ConditionTrue)
	awaitStatus(t, a.name, "the boot's figures", func(s v1alpha1.StorageNodeStatus) bool {
		return len(s.Volumes) == 1 && s.Volumes[0].PodUID == pod.UID && s.Volumes[0].Boot != nil && s.Volumes[0].Boot.OnDemand > 0
	})

	check(t, admin.Patch(t.Context(), diskImage, mergePatch(t, "spec", map[string]v1alpha1.Reset{"reset": {Caches: 1}})))
	awaitStatus(t, a.name, "the reset", func(s v1alpha1.StorageNodeStatus) bool { return len(s.Resets) == 1 && s.Resets[0].Caches == 1 })

	// The node is given to another pool while it holds data. It says so, and stays with its own.
	newRepository(t, a.name).admit(t, a.name)
	awaitStatus(t, a.name, "the refusal", func(s v1alpha1.StorageNodeStatus) bool {
		return strings.Contains(s.Error, "holds data of pool "+r.layout.PoolID) && s.PoolID == r.layout.PoolID
	})
	if images := a.Agent.State().Images; images != nil {
		t.Errorf("the agent still offers %+v", images)
	}

	// With its cache empty and no API server, the agent reaches its peer by what the data folder holds.
	a.stop()
	a.start(t, true)
	read()
	if a.Agent.Report().FetchedBytes == 0 {
		t.Error("the read did not need the peer")
	}

	// A volume that was left behind goes as docs/volumes.md says.
	folder := filepath.Join(a.dir, "volumes", "volume")
	check(t, os.WriteFile(filepath.Join(folder, "unused.json"), nil, 0o600))
	a.stop()
	a.start(t, true)
	if _, err := os.Stat(folder); !os.IsNotExist(err) || a.Agent.Report().Volumes != nil {
		t.Errorf("the volume is still there (%v)", err)
	}
}
