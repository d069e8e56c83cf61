package pool

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kubernetes-csi/csi-test/v5/pkg/sanity"
	"github.com/onsi/ginkgo/v2"
	"github.com/onsi/ginkgo/v2/types"
	"github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/agent/csi"
	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

// advertised holds words that csi-sanity uses when it skips a test of a capability that the driver has.
var advertised = []string{
	"CreateVolume not", "DeleteVolume not", "Required bytes", "capacity of the volume", "NodeGetVolume not", "topology", "CheckPath", "Idempotent",
	"Volume Cloning not", "ListSnapshots not", "CreateSnapshot not", "DeleteSnapshot not", "ExpandVolume not",
}

func TestCSISanity(t *testing.T) {
	testenv.NeedRoot(t, "/dev/fuse", "/dev/loop-control")
	t.Parallel()
	c := newCluster(t, 1)
	n := c.nodes[0]
	n.expectImage(c.importImage("disk", content(1, 10)))
	run := filepath.Dir(n.socket)
	kubelet, mounterSocket := filepath.Join(run, "kubelet"), filepath.Join(run, "mounter.sock")
	c.ok(os.Mkdir(kubelet, 0o750))
	t.Cleanup(func() { mountertest.Detach(t, kubelet) })
	c.background(func(ctx context.Context) error {
		return mounter.Serve(ctx, mounter.Config{Socket: mounterSocket, StateDir: filepath.Join(run, "mounts"), KubeletDir: kubelet, Log: log})
	})
	c.background(func(ctx context.Context) error {
		return csi.Serve(ctx, csi.Config{Node: n.object.Name, KubeletDir: kubelet, NBDSocket: n.socket, MounterSocket: mounterSocket, Engine: n.daemon.Agent, Log: log})
	})

	// A folder of an image, and a blank device that is movable.
	for _, kind := range []struct{ access, key, value string }{{"mount", "image", "disk"}, {"block", "movable", "true"}} {
		access := kind.access
		config := sanity.NewTestConfig()
		config.Address, config.ControllerAddress = filepath.Join(kubelet, "plugins/csi.paceline.io/csi.sock"), c.csiSocket
		config.TargetPath, config.StagingPath = filepath.Join(kubelet, "target"), filepath.Join(kubelet, "staging")
		config.TestVolumeAccessType = access
		config.TestVolumeParameters = map[string]string{kind.key: kind.value, "csi.storage.k8s.io/pvc/namespace": "default"}
		ginkgo.Describe(access, func() { t.Cleanup(sanity.GinkgoTest(&config).Finalize) })
	}
	passed := map[string]int{}
	ginkgo.ReportAfterEach(func(report ginkgo.SpecReport) {
		if report.State == types.SpecStatePassed {
			passed[report.ContainerHierarchyTexts[0]]++
		} else if slices.ContainsFunc(advertised, func(words string) bool { return strings.Contains(report.Failure.Message, words) }) ||
			strings.HasPrefix(report.Failure.Message, "Snapshot not") {
			t.Errorf("%s: %s", report.FullText(), report.Failure.Message)
		}
	})
	gomega.RegisterFailHandler(ginkgo.Fail)
	suite, reporter := ginkgo.GinkgoConfiguration()
	reporter.NoColor, reporter.SilenceSkips = true, true
	ginkgo.RunSpecs(t, "csi-sanity", suite, reporter)
	if t.Log("passed:", passed); passed["mount"] == 0 || passed["block"] != passed["mount"] {
		t.Error("some tests did not run")
	}
	if left := n.daemon.Agent.Report().Volumes; len(left) > 0 {
		t.Errorf("volumes are left: %+v", left)
	}
	c.awaitCopies(0)
}

// addClaim creates a claim of the image "disk", as the scheduler leaves it once it has placed its pod.
func (c *cluster) addClaim(name, node, changes string) *corev1.PersistentVolumeClaim {
	c.Helper()
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{
		Namespace: "default", Name: name, Annotations: map[string]string{"volume.kubernetes.io/selected-node": node},
	}}
	c.ok(yaml.Unmarshal([]byte(`spec: {storageClassName: paceline, accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Mi}},
  dataSourceRef: {apiGroup: paceline.io, kind: DiskImage, name: disk}}`), claim))
	c.ok(yaml.Unmarshal([]byte(changes), claim))
	c.create(claim)
	return claim
}

func (c *cluster) awaitEvent(object client.Object, words string) {
	c.Helper()
	c.eventually(func() error {
		var events corev1.EventList
		c.ok(c.api.List(c.Context(), &events, client.MatchingFields{"involvedObject.uid": string(object.GetUID())}))
		if !slices.ContainsFunc(events.Items, func(e corev1.Event) bool { return strings.Contains(e.Message, words) }) {
			return fmt.Errorf("%s has no event with %q: %+v", object.GetName(), words, events.Items)
		}
		return nil
	})
}

func (c *cluster) commit(name, source string) *diskImage {
	img := &diskImage{cluster: c, object: &v1alpha1.DiskImage{ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: name}}}
	c.ok(yaml.Unmarshal([]byte(source), &img.object.Spec.Source))
	c.create(img.object)
	return img
}

func TestClaimIsPopulatedAndCommitted(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	n := c.nodes[1]
	claim := c.addClaim("root", n.object.Name, "metadata: {annotations: {volume.paceline.io/profile: web}}")
	c.awaitEvent(claim, "needs a StorageClass")
	c.apply("../../config/node/storageclass.yaml")
	c.awaitEvent(claim, "does not exist")
	img := c.importImage("disk", content(1, 100))

	pv := &corev1.PersistentVolume{}
	c.eventually(func() error { return c.api.Get(t.Context(), client.ObjectKey{Name: "pvc-" + string(claim.UID)}, pv) })
	given := pv.Spec.CSI.VolumeAttributes
	if pv.Spec.ClaimRef.UID != claim.UID || given["digest"] != get(c, img.object).Status.Digest || given["profile"] != "web" ||
		pv.Spec.NodeAffinity.Required.NodeSelectorTerms[0].MatchExpressions[0].Values[0] != n.object.Name {
		t.Errorf("the PersistentVolume is %+v", pv.Spec)
	}
	c.patch(claim, "spec: {volumeName: "+pv.Name+"}")

	c.awaitEvent(c.addClaim("small", "", "spec: {resources: {requests: {storage: 100Ki}}}"), "asks for 100Ki, and DiskImage default/disk needs 400Ki")
	c.awaitEvent(c.addClaim("shared", "", "spec: {accessModes: [ReadWriteMany]}"), "use ReadWriteOnce")
	c.awaitEvent(c.addClaim("pinned", "", "metadata: {annotations: {volume.paceline.io/digest: 'blake3:"+strings.Repeat("1", 64)+"'}}"), "is pinned to")
	c.awaitEvent(c.addClaim("foreign", "", "metadata: {namespace: "+system+", annotations: {volume.paceline.io/imageNamespace: default}}"), "not shared with namespace "+system)
	astray := c.addClaim("astray", "elsewhere", "")
	c.awaitEvent(astray, "not in ImageRepository default")
	if left := get(c, astray).Annotations; len(left) > 0 {
		t.Errorf("the pod is not placed anew: %v", left)
	}

	// The guest makes its disk look like a qcow2, and writes beyond the image.
	device, err := nbd.Dial(t.Context(), n.socket, pv.Spec.CSI.VolumeHandle, log)
	c.ok(err)
	want := slices.Concat(img.data, make([]byte, 1<<20-len(img.data)))
	for off, sector := range map[int][]byte{0: append([]byte("QFI\xfb\x00\x00\x00\x03"), make([]byte, 504)...), 900 << 10: bytes.Repeat([]byte{7}, 512)} {
		copy(want[off:], sector)
		c.ok(device.WriteAt(t.Context(), sector, int64(off)))
	}
	c.ok(device.Close())
	c.addClaim("thief", "", "spec: {volumeName: "+pv.Name+"}")
	c.commit("stolen", "volume: {claimName: thief}").await(v1alpha1.ConditionReady, "VolumeNotFound")
	next := c.commit("next", "volume: {claimName: root}")
	next.await(v1alpha1.ConditionReady, "Imported")
	next.data = want
	c.nodes[0].expectImage(next)
	if cut := get(c, next.object).Status.Cut; cut == nil || cut.Size.Value() != 1<<20 {
		t.Errorf("the image's cut is %+v", cut)
	}
	if stored := get(c, next.object).Status.StoredSize.Value(); stored > 4*chunkSize {
		t.Errorf("two changed chunks and a manifest take %d bytes", stored)
	}

	c.ok(c.api.Delete(t.Context(), img.object))
	img.await(v1alpha1.ConditionReady, "InUse")
	c.patch(n.object, "spec: {drain: true}")
	n.await(v1alpha1.ConditionSafeToRemove, "HoldsVolumes")
	if finalizers := get(c, claim).Finalizers; slices.Contains(finalizers, "paceline.io/populator") {
		t.Errorf("the bound claim has %v", finalizers)
	}
}
