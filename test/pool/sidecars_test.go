package pool

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/internal/cli/uninstall"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/testenv"
)

const sidecars = "../../bin/sidecars"

// runStock runs one of the stock programs until the test ends. It must neither end before that nor lack a right.
func (c *cluster) runStock(config *rest.Config, program string, args ...string) {
	kubeconfig := filepath.Join(c.TempDir(), "kubeconfig")
	c.ok(clientcmd.WriteToFile(clientcmdapi.Config{
		Clusters:       map[string]*clientcmdapi.Cluster{"test": {Server: config.Host, CertificateAuthorityData: config.CAData}},
		AuthInfos:      map[string]*clientcmdapi.AuthInfo{"test": {ClientCertificateData: config.CertData, ClientKeyData: config.KeyData}},
		Contexts:       map[string]*clientcmdapi.Context{"test": {Cluster: "test", AuthInfo: "test"}},
		CurrentContext: "test",
	}, kubeconfig))
	var output bytes.Buffer
	command := exec.CommandContext(c.Context(), filepath.Join(sidecars, program), append(args, "--kubeconfig="+kubeconfig)...)
	command.Stdout, command.Stderr, command.SysProcAttr = &output, &output, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	c.ok(command.Start())
	early := make(chan bool)
	go func() {
		_ = command.Wait()
		early <- c.Context().Err() == nil
	}()
	c.Cleanup(func() {
		if <-early || c.Failed() || strings.Contains(output.String(), "is forbidden") {
			c.Errorf("%s printed:\n%s", program, &output)
		}
	})
}

// runSidecars runs the containers that are installed beside the operator, with their arguments and its rights.
func (c *cluster) runSidecars() {
	text, err := os.ReadFile("../../config/operator/deployment.yaml")
	var deployment appsv1.Deployment
	c.ok(errors.Join(err, yaml.Unmarshal(text, &deployment)))
	for _, container := range deployment.Spec.Template.Spec.Containers[1:] {
		// The lease is long, since a sidecar ends if a busy machine keeps it from renewing that.
		c.runStock(c.account.Config(), container.Command[0], append(container.Args, "--csi-address="+c.csiSocket, "--leader-election-namespace="+system,
			"--leader-election-lease-duration=10m", "--leader-election-renew-deadline=9m")...)
	}
	for _, n := range c.nodes { // as the kubelet does when the driver registers
		c.patch(&corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: n.object.Name}}, fmt.Sprintf("metadata: {labels: {%s: %s}}", csiplugin.TopologyKey, n.object.Name))
		c.createFrom(fmt.Sprintf("{apiVersion: storage.k8s.io/v1, kind: CSINode, metadata: {name: %s}, spec: {drivers: [{name: csi.paceline.io, nodeID: %[1]s, topologyKeys: [%s]}]}}",
			n.object.Name, csiplugin.TopologyKey))
	}
}

func (c *cluster) patchStatus(object client.Object, text string) {
	c.Helper()
	data, err := yaml.YAMLToJSON([]byte(text))
	c.ok(err)
	c.ok(c.api.Status().Patch(c.Context(), object, client.RawPatch(types.MergePatchType, data)))
}

// bind stands in for the scheduler and the controller manager: it gives a claim its node, and then its volume.
func (n *node) bind(name string) (*corev1.PersistentVolumeClaim, *corev1.PersistentVolume) {
	n.Helper()
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: name}}
	n.patch(claim, "metadata: {annotations: {volume.kubernetes.io/storage-provisioner: csi.paceline.io, volume.kubernetes.io/selected-node: "+n.object.Name+"}}")
	pv := n.awaitVolumeOf(claim)
	n.patchStatus(pv, "status: {phase: Bound}")
	n.patch(claim, "spec: {volumeName: "+pv.Name+"}")
	n.patchStatus(claim, "status: {phase: Bound, capacity: {storage: "+pv.Spec.Capacity.Storage().String()+"}}")
	return claim, pv
}

// removeClaim also does what the controller manager does for a claim that no pod uses.
func (c *cluster) removeClaim(claim *corev1.PersistentVolumeClaim) {
	c.Helper()
	c.ok(c.api.Delete(c.Context(), claim))
	c.patch(claim, "metadata: {finalizers: null}")
	if claim.Spec.VolumeName != "" {
		c.patchStatus(&corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: claim.Spec.VolumeName}}, "status: {phase: Released}")
	}
}

// awaitSnapshot waits until a field of a VolumeSnapshot's status, as text, has the words.
func (c *cluster) awaitSnapshot(name, field, words string) *unstructured.Unstructured {
	c.Helper()
	snapshot := &unstructured.Unstructured{Object: map[string]any{"apiVersion": "snapshot.storage.k8s.io/v1", "kind": "VolumeSnapshot"}}
	c.eventually(func() error {
		c.ok(c.api.Get(c.Context(), client.ObjectKey{Namespace: "default", Name: name}, snapshot))
		if value, found, _ := unstructured.NestedFieldNoCopy(snapshot.Object, "status", field); !found || !strings.Contains(fmt.Sprint(value), words) {
			return fmt.Errorf("%s of VolumeSnapshot %s lacks %q: %v", field, name, words, snapshot.Object["status"])
		}
		return nil
	})
	return snapshot
}

func needSidecars(t *testing.T) {
	if _, err := os.Stat(sidecars + "/crd"); err != nil {
		testenv.Missing(t, "bin/sidecars, which `make test` builds")
	}
}

func (c *cluster) installSnapshotDefinitions() {
	_, err := envtest.InstallCRDs(c.config, envtest.CRDInstallOptions{Paths: []string{sidecars + "/crd"}, ErrorIfPathMissing: true, MaxTime: patience})
	c.ok(err)
}

// The snapshotter lets go of a VolumeSnapshotContent only after a success or a final error, which Unavailable is not.
func TestSnapshotThatCannotBeCutCanBeDeleted(t *testing.T) {
	needSidecars(t)
	t.Parallel()
	c := newCluster(t, 2)
	c.installSnapshotDefinitions()
	volume, driver := c.provision(c.nodes[0].order("data", nil, nil)), c.driver()
	c.nodes[0].write(volume, content(1, 20))
	c.nodes[1].stop()
	const most = 7
	for i := range most {
		c.snapshot(fmt.Sprint(i), volume, false)
	}
	object := c.createFrom(`{apiVersion: snapshot.storage.k8s.io/v1, kind: VolumeSnapshotContent, metadata: {name: extra, finalizers: [test.paceline.io/sidecar]},
  spec: {driver: csi.paceline.io, deletionPolicy: Delete, source: {volumeHandle: ` + volume + `}, volumeSnapshotRef: {namespace: default, name: extra}}}`)
	call := &spec.CreateSnapshotRequest{Name: "extra", SourceVolumeId: volume, Parameters: map[string]string{"csi.storage.k8s.io/volumesnapshotcontent/name": "extra"}}
	c.eventually(func() error {
		_, err := driver.CreateSnapshot(t.Context(), call)
		return refused(err, codes.Unavailable, "earlier commits")
	})
	c.ok(c.api.Delete(t.Context(), object))
	_, err := driver.CreateSnapshot(t.Context(), call)
	c.ok(refused(err, codes.FailedPrecondition, "was deleted before"))
	c.awaitCopies(most)
}

func TestStockSidecarsServeTheSamples(t *testing.T) {
	needSidecars(t)
	t.Parallel()
	c := newCluster(t, 2)
	home, other := c.nodes[0], c.nodes[1]
	c.runSidecars()
	c.apply("../../config/node/storageclass.yaml", "../../config/node/storageclass-movable.yaml", "../../config/samples/claim-blank.yaml")

	// All but snapshots works before the cluster has their CRDs.
	claim, pv := home.bind("data")
	volume, first := pv.Spec.CSI.VolumeHandle, content(1, 20)
	if want := csiplugin.TopologyKey + " In [node-0]"; reach(pv) != want {
		t.Errorf("the volume is reached from %s, want %s", reach(pv), want)
	}
	home.write(volume, first)
	c.patch(claim, "spec: {resources: {requests: {storage: 2Gi}}}")
	c.eventually(func() error {
		size, state := get(c, pv).Spec.Capacity.Storage(), get(c, claim).Status.AllocatedResourceStatuses[corev1.ResourceStorage]
		if size.Value() != 2<<30 || state != corev1.PersistentVolumeClaimNodeResizePending {
			return fmt.Errorf("the volume has %s, and its claim is at %q", size, state)
		}
		return nil
	})
	c.apply("../../config/samples/claim-clone.yaml")
	clone, clonePV := other.bind("data-clone")
	if other.expectVolume(clonePV.Spec.CSI.VolumeHandle, first); reach(clonePV) != wholeRepository {
		t.Errorf("the movable clone is reached from %s", reach(clonePV))
	}

	c.installSnapshotDefinitions()
	c.runStock(c.config, "snapshot-controller", "--feature-gates=CSIVolumeGroupSnapshot=false", "--retry-crd-interval-max=3m")
	second := content(2, 30)
	home.write(volume, second)
	c.apply("../../config/snapshots/volumesnapshotclass.yaml", "../../config/snapshots/sample.yaml")
	c.awaitSnapshot("data", "creationTime", "")
	home.write(volume, content(3, 40))
	snapshot := c.awaitSnapshot("data", "readyToUse", "true")

	// A snapshot whose time was reported is not taken a second time.
	other.stop()
	spoilt := c.createFrom("{apiVersion: snapshot.storage.k8s.io/v1, kind: VolumeSnapshot, metadata: {namespace: default, name: spoilt}, spec: {source: {persistentVolumeClaimName: data}}}")
	c.awaitSnapshot("spoilt", "creationTime", "")
	for _, img := range c.copies() {
		if img.Name == "snapshot-"+string(spoilt.GetUID()) {
			c.ok(c.api.Delete(t.Context(), &img))
		}
	}
	c.awaitSnapshot("spoilt", "error", "take a new snapshot")
	c.ok(c.api.Delete(t.Context(), spoilt))
	other.start()

	home.wipe()
	restored, restoredPV := other.bind("data-restored")
	other.expectVolume(restoredPV.Spec.CSI.VolumeHandle, second)

	for _, claim := range []*corev1.PersistentVolumeClaim{claim, clone, restored} {
		c.removeClaim(claim)
	}
	c.eventually(func() error {
		var left corev1.PersistentVolumeList
		c.ok(c.api.List(t.Context(), &left))
		for _, pv := range left.Items {
			if slices.Equal(pv.Finalizers, []string{"kubernetes.io/pv-protection"}) && pv.DeletionTimestamp != nil {
				c.patch(&pv, "metadata: {finalizers: null}")
			}
		}
		if _, err := uninstall.Prepare(t.Context(), c.api, uninstall.Options{}); err == nil || !strings.Contains(err.Error(), "delete VolumeSnapshot default/data,") {
			return fmt.Errorf("with only a snapshot left, uninstalling gives %q", fmt.Sprint(err))
		}
		return nil
	})
	c.ok(c.api.Delete(t.Context(), snapshot))
	c.awaitCopies(0)
}
