package csi_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	registerapi "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
	"github.com/paceline-io/paceline/pkg/image"
)

func TestRegistrationLeadsToTheDriver(t *testing.T) {
	n, ctx := newDriver(t), t.Context()
	registration := registerapi.NewRegistrationClient(dial(t, filepath.Join(n.KubeletDir, "plugins_registry/csi.paceline.io-reg.sock")))
	plugin, err := registration.GetInfo(ctx, &registerapi.InfoRequest{})
	if err != nil || plugin.GetType() != "CSIPlugin" || plugin.GetName() != "csi.paceline.io" || len(plugin.GetSupportedVersions()) == 0 {
		t.Fatalf("got %v, %v", plugin, err)
	}
	conn := dial(t, plugin.GetEndpoint())
	identity, node := spec.NewIdentityClient(conn), spec.NewNodeClient(conn)
	if info, err := identity.GetPluginInfo(ctx, nil); err != nil || info.GetName() != plugin.GetName() || info.GetVendorVersion() != n.Version {
		t.Errorf("GetPluginInfo: %v, %v", info, err)
	}
	if probe, err := identity.Probe(ctx, nil); err != nil || !probe.GetReady().GetValue() {
		t.Errorf("Probe: %v, %v", probe, err)
	}
	if info, err := node.NodeGetInfo(ctx, nil); err != nil || info.GetNodeId() != n.Node {
		t.Errorf("NodeGetInfo: %v, %v", info, err)
	}
	_, pluginErr := identity.GetPluginCapabilities(ctx, nil)
	_, nodeErr := node.NodeGetCapabilities(ctx, nil)
	_, notifyErr := registration.NotifyRegistrationStatus(ctx, &registerapi.RegistrationStatus{PluginRegistered: true})
	must(t, errors.Join(pluginErr, nodeErr, notifyErr))
}

func TestInvalidRequests(t *testing.T) {
	n := newDriver(t)
	type request = spec.NodePublishVolumeRequest
	for want, change := range map[string]func(*request){
		"cannot name a volume": func(r *request) { r.VolumeId = "../a" },
		"not a plain path":     func(r *request) { r.TargetPath = n.KubeletDir + "/../a" },
		"of type mount":        func(r *request) { r.VolumeCapability = nil },
		"fsType":               func(r *request) { r.VolumeCapability.GetMount().FsType = "ext4" },
		"mount options":        func(r *request) { r.VolumeCapability.GetMount().MountFlags = []string{"suid"} },
		"access mode":          func(r *request) { r.VolumeCapability.AccessMode = nil },
		"podInfoOnMount":       func(r *request) { delete(r.VolumeContext, "csi.storage.k8s.io/pod.namespace") },
		"only inline":          func(r *request) { r.VolumeContext["csi.storage.k8s.io/ephemeral"] = "false" },
		`"imag": unknown`:      func(r *request) { r.VolumeContext["imag"] = "debian" },
	} {
		r := n.request()
		change(r)
		wantStatus(t, n.publish(r), codes.InvalidArgument, want)
	}
	wantStatus(t, n.unpublish(t.Context(), n.KubeletDir+"2/a"), codes.InvalidArgument, "not a plain path")
	n.wantLeft(0, 0)
}

func TestRefusalsMakeNoVolume(t *testing.T) {
	n := newDriver(t)
	// It is the image's namespace that has to be listed, not the pod's.
	n.engine.change(func() { n.engine.state.Settings.MountNamespaces = []string{"team"} })
	other := "digest=" + image.Sum([]byte("other")).String()
	wantStatus(t, n.publish(n.request("image=shared", "imageNamespace=library", "mode=Filesystem")), codes.PermissionDenied, `add "library" to spec.mountNamespaces`)
	wantStatus(t, n.publish(n.request(other)), codes.FailedPrecondition, "has digest "+digest.String())
	wantStatus(t, n.publish(n.request("image=shared")), codes.NotFound, "team/shared")
	wantStatus(t, n.publish(n.request()), codes.Unavailable, "the mounter does not answer")

	private := n.publish(n.request("image=private", "imageNamespace=library", "mode=Filesystem", other))
	missing := n.publish(n.request("image=missing", "imageNamespace=library"))
	wantStatus(t, missing, codes.NotFound, "library/missing")
	wantStatus(t, private, codes.NotFound, strings.ReplaceAll(status.Convert(missing).Message(), "missing", "private"))

	n.engine.change(func() { n.engine.state = pool.State{} })
	wantStatus(t, n.publish(n.request()), codes.FailedPrecondition, "has not joined an ImageRepository")
	n.wantLeft(0, 0)
}

func TestFile(t *testing.T) {
	n := newNode(t)
	request := n.request("image=shared", "imageNamespace=library", "digest="+digest.String(), "rollout=r1", "profile=web")
	must(t, n.publish(request))
	want := pool.VolumeSpec{ID: "csi-1", Image: digest, ImageName: "library/shared", Namespace: "team", Instance: "uid-1", Rollout: "r1", Prefetch: pool.DefaultPrefetch()}
	want.Prefetch.Profile = "web"
	if got := n.engine.Report().Volumes[0].Spec; got != want {
		t.Errorf("created %+v, want %+v", got, want)
	}
	testenv.Run(t, "qemu-io", "-f", "raw", "-t", "none", "-c", "write -P 7 512 512", filepath.Join(n.target, "disk.img"))
	if got := n.engine.disk.Get(512, 1)[0]; got != 7 {
		t.Errorf("the volume holds %d", got)
	}

	// The kubelet publishes again when it restarts, by when the image may be gone.
	n.engine.change(func() { n.engine.state.Images = nil })
	must(t, n.publish(request))
	n.wantLeft(1, 1)
	n.finish()
}

func TestReadOnly(t *testing.T) {
	n := newNode(t)
	request := n.request()
	request.Readonly = true
	must(t, n.publish(request))
	if err := unix.Access(filepath.Join(n.target, "disk.img"), unix.W_OK); !errors.Is(err, unix.EROFS) {
		t.Errorf("got %v, want EROFS", err)
	}
	n.finish()
}

func TestFilesystem(t *testing.T) {
	n := newNode(t)
	request := n.request("mode=Filesystem")
	disk := mountertest.Format(t, 8<<20, "mkfs.ext4", "-q")
	allow := func(namespaces ...string) {
		n.engine.change(func() { n.engine.disk, n.engine.state.Settings.MountNamespaces = disk, namespaces })
	}
	allow("team")
	must(t, n.publish(request))
	testenv.Run(t, "mkdir", filepath.Join(n.target, "written"))

	// Taking the permission away spares a live mount. After a restart of the node it stops a new one, and loses nothing.
	allow()
	must(t, n.publish(request))
	testenv.Run(t, "umount", n.target)
	wantStatus(t, n.publish(request), codes.Unavailable, "spec.mountNamespaces")
	n.wantLeft(1, 0)
	allow("team")
	must(t, n.publish(request))
	testenv.Run(t, "rmdir", filepath.Join(n.target, "written"))
	n.finish()
}

// Unavailable makes the kubelet unpublish when the pod goes.
func TestFailuresAfterCreationAreNeverFinal(t *testing.T) {
	n := newNode(t)
	n.engine.change(func() {
		n.engine.state.Settings.MountNamespaces = []string{"team"}
		n.engine.afterCreate = func() error { return errors.New("half made") }
	})
	request := n.request("mode=Filesystem")
	wantStatus(t, n.publish(request), codes.Unavailable, "half made")
	wantStatus(t, n.publish(request), codes.Unavailable, "team/debian: the image has no partition")
	n.engine.change(func() { n.engine.state = pool.State{} })
	wantStatus(t, n.publish(request), codes.Unavailable, "spec.mountNamespaces")
	n.engine.change(func() {
		n.engine.volumes["csi-1"] = pool.Volume{Spec: pool.VolumeSpec{ID: "csi-1"}, Error: "no overlay"}
	})
	wantStatus(t, n.publish(request), codes.Unavailable, "no overlay")
	n.wantLeft(1, 0)
	n.finish()
}

func TestMountedVolumeIsNeverDeleted(t *testing.T) {
	n := newNode(t)
	must(t, n.publish(n.request()))
	elsewhere, second, readOnly := n.request(), n.request(), n.request()
	elsewhere.TargetPath, second.VolumeId, readOnly.Readonly = n.target+"2", "csi-2", true
	for _, request := range []*spec.NodePublishVolumeRequest{elsewhere, second, readOnly, n.request("csi.storage.k8s.io/pod.uid=uid-2")} {
		wantStatus(t, n.publish(request), codes.AlreadyExists, "csi-1")
	}
	must(t, n.unpublish(t.Context(), elsewhere.GetTargetPath()))
	n.wantLeft(1, 1)

	// As a container that has not ended yet does.
	bind := t.TempDir()
	must(t, unix.Mount(n.target, bind, "", unix.MS_BIND, ""))
	t.Cleanup(func() { mountertest.Detach(t, bind) })
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if err := n.unpublish(ctx, n.target); err == nil {
		t.Error("a volume in use was unpublished")
	}
	if _, err := os.ReadFile(filepath.Join(bind, "disk.img")); err != nil || len(n.engine.Report().Volumes) != 1 {
		t.Errorf("the volume in use is gone (%v)", err)
	}
	mountertest.Detach(t, bind)
	for status.Code(n.unpublish(t.Context(), n.target)) == codes.Aborted {
		time.Sleep(time.Millisecond) // The call that timed out is still ending.
	}
	n.finish()
}

func TestOneCallAtATime(t *testing.T) {
	n := newNode(t)
	n.engine.change(func() {
		n.engine.afterCreate = func() error {
			wantStatus(t, n.unpublish(t.Context(), n.target), codes.Aborted, "under way")
			return nil
		}
	})
	must(t, n.publish(n.request()))
	n.wantLeft(1, 1)
	n.finish()
}
