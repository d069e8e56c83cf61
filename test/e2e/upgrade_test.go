//go:build e2e

package e2e

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/cli/volumes"
	"github.com/paceline-io/paceline/internal/kube"
)

const (
	// released has the first release's program and source. hack/cluster builds them, and the image paceline:released.
	released = "../../bin/released"
	dataDir  = "/var/lib/elsewhere"
)

// The parts that the workers play in the upgrades.
var mixedNode, taintedNode, frozenNode = workers[0], workers[1], workers[2]

// upgrade is what the steps of TestHelm hand on.
type upgrade struct {
	image []byte
	// The first release has mounted the volumes of early, on mixedNode, and of tainted.
	early, tainted witness
	// The new mounters have those of beside, on mixedNode, and of frozen and device, on frozenNode.
	beside, frozen, device witness
	// releasedMounters has the pods of the first release's mounters, by node.
	releasedMounters map[string]types.UID
}

func (u *upgrade) startWitness(t *testing.T, name, node string, d disk) witness {
	t.Helper()
	return startWitness(t, name, "random", node, d, bytes.NewReader(u.image), 1, 47)
}

func (u *upgrade) installRelease(t *testing.T) {
	helm(t, "install", "paceline", released+"/source/config/chart", "--create-namespace", "--wait",
		"--set", "image.tag=released,dataDir="+dataDir+",writeCacheDir=/var/lib/fast,log.format=json")
	awaitWorkloads(t, legacyMounters)
	var raw string
	raw, u.image = randomImage(t)
	run(t, nil, released+"/paceline", "image", "import", "random", raw)
	patch(t, "imagerepository/default", `{"spec": {"cache": {"size": 0, "memory": 0}}}`) // so that reads keep needing the other agents
	makeLoopDevices(t, workers...)
	u.early, u.tainted = u.startWitness(t, "early", mixedNode, fileDisk), u.startWitness(t, "tainted", taintedNode, blockDisk)
	onNode(t, mixedNode, "test -s /var/lib/fast/write-cache -a -d "+dataDir+"/chunks")
	u.releasedMounters = uidsByNode(podsOfComponent(t, legacyMounters))
}

func (u *upgrade) upgradeRelease(t *testing.T) {
	untilDone(t, "kubectl", "taint", "--overwrite", "node", taintedNode, "example.com/reserved=true:NoSchedule")
	helm(t, "upgrade", "paceline", chart, "--wait", "--reuse-values", "--set", "image.tag=dev")
	awaitImages(t, "paceline:dev")
	u.awaitReleasedMounters(t, mixedNode, taintedNode)
	u.early.goesOn(t)
	u.tainted.goesOn(t)
	awaitEpochReached(t)
	refuseToDeleteUsedVolume(t, u.early.pod)
	if checks := awaitDoctor(t); strings.Count(checks, "legacy mounter") != 2 {
		t.Error("doctor does not name the two legacy mounters")
	}
}

func (u *upgrade) retireOneMounter(t *testing.T) {
	u.beside, u.frozen = u.startWitness(t, "beside", mixedNode, fileDisk), u.startWitness(t, "frozen", frozenNode, fileDisk)
	u.device = u.startWitness(t, "device", frozenNode, blockDisk)
	for want, w := range map[string]witness{"fuse.paceline": u.early, "fuse.paceline-v2": u.beside} {
		if got := strings.TrimSpace(untilDone(t, "kubectl", "exec", w.pod.Name, "--", "findmnt", "-n", "-o", "FSTYPE", "/disk")); got != want {
			t.Errorf("the mount of %s has the type %s, not %s", w.name, got, want)
		}
	}
	u.early.stop(t)
	u.awaitReleasedMounters(t, taintedNode)
}

// upgradeAgain has the DaemonSet controller delete a mounter's pod before its successor has started, as it does to one that
// is not Ready. The node's kubelet then hears of both at once.
func (u *upgrade) upgradeAgain(t *testing.T) {
	for _, node := range workers {
		onNode(t, node, "ctr -n k8s.io images tag --force docker.io/library/paceline:dev docker.io/library/paceline:next")
	}
	signal(t, frozenNode, "kubelet", "STOP")
	defer signal(t, frozenNode, "kubelet", "CONT")
	awaitFrozenMounter(t, "not Ready", func(pod corev1.Pod) bool { return !kube.PodReady(&pod) })
	kubectl(t, "wait", "--for=condition=Ready=Unknown", "--timeout=4m", "node/"+frozenNode)

	upgraded := make(chan error, 1)
	go func() {
		_, err := tryHelm("upgrade", "paceline", chart, "--wait", "--reuse-values", "--set", "image.tag=next,operator.replicas=2")
		upgraded <- err
	}()
	awaitFrozenMounter(t, "deleted", func(pod corev1.Pod) bool { return pod.DeletionTimestamp != nil || len(upgraded) > 0 })
	if len(upgraded) > 0 {
		t.Fatalf("Helm ended while a node was frozen: %v", <-upgraded)
	}
	signal(t, frozenNode, "kubelet", "CONT")
	if err := <-upgraded; err != nil {
		t.Fatal(err)
	}
	awaitImages(t, "paceline:next")
	for _, w := range []witness{u.frozen, u.device, u.beside, u.tainted} {
		w.goesOn(t)
	}
	u.device.stop(t)
	u.awaitReleasedMounters(t, taintedNode)
}

func awaitFrozenMounter(t *testing.T, what string, is func(corev1.Pod) bool) {
	t.Helper()
	eventually(t, func() error {
		if !slices.ContainsFunc(podsOfComponent(t, mounters), func(pod corev1.Pod) bool { return pod.Spec.NodeName == frozenNode && is(pod) }) {
			return fmt.Errorf("no mounter of %s is %s", frozenNode, what)
		}
		return nil
	})
}

func (u *upgrade) changeLeader(t *testing.T) {
	first := awaitLeader(t)
	untilDone(t, "kubectl", "delete", "pod", "-n", system, first, "--ignore-not-found")
	t.Logf("the leader was %s, and is %s", first, awaitLeader(t))
	u.tainted.stop(t)
	kubectl(t, "wait", "--for=delete", "--timeout=4m", "-n", system, "daemonset/"+kube.LegacyMounters)
	u.awaitReleasedMounters(t)
	awaitEpochReached(t)
}

// awaitLeader returns the name of the operator's pod that holds the lease.
func awaitLeader(t *testing.T) (name string) {
	t.Helper()
	eventually(t, func() error {
		name = ""
		if holder := get[coordinationv1.Lease](t, "-n", system, "lease", "paceline-operator").Spec.HolderIdentity; holder != nil {
			name, _, _ = strings.Cut(*holder, "_")
		}
		if !slices.ContainsFunc(podsOfComponent(t, "operator"), func(pod corev1.Pod) bool { return pod.Name == name }) {
			return fmt.Errorf("the lease is held by %q, which is no pod", name)
		}
		return nil
	})
	return name
}

// deleteForgottenVolume puts a volume's folder back after its pod has gone, as if the kubelet had never unpublished it.
func (u *upgrade) deleteForgottenVolume(t *testing.T) {
	name := volumeOf(t, u.frozen.pod).Name
	folder, saved := dataDir+"/volumes/"+name, dataDir+"/saved"
	untilDone(t, "docker", "exec", frozenNode, "sh", "-c", "rm -rf "+saved+" && cp -a "+folder+" "+saved)
	u.frozen.stop(t)
	eventually(t, func() error {
		if slices.ContainsFunc(get[v1alpha1.StorageNode](t, "storagenode", frozenNode).Status.Volumes, func(v v1alpha1.NodeVolume) bool { return v.ID == name }) {
			return fmt.Errorf("volume %s is still reported", name)
		}
		return nil
	})
	untilDone(t, "docker", "exec", frozenNode, "mv", "-T", saved, folder)
	kill(t, frozenNode, "agent")
	awaitVolume(t, func(v volumes.Volume) bool { return v.Name == name && v.Forgotten })
	untilDone(t, "kubectl", "paceline", "volume", "delete", name)
	untilDone(t, "docker", "exec", frozenNode, "test", "!", "-e", folder)
}

// awaitReleasedMounters waits until just these nodes have a legacy mounter, which must be the pod that the release started.
func (u *upgrade) awaitReleasedMounters(t *testing.T, nodes ...string) {
	t.Helper()
	want := maps.Clone(u.releasedMounters)
	maps.DeleteFunc(want, func(node string, _ types.UID) bool { return !slices.Contains(nodes, node) })
	eventually(t, func() error {
		if got := uidsByNode(podsOfComponent(t, legacyMounters)); !maps.Equal(got, want) {
			return fmt.Errorf("the legacy mounters are %v, not %v", got, want)
		}
		return nil
	})
}

// awaitImages waits until no pod of another image is left, but for the legacy mounters.
func awaitImages(t *testing.T, image string) {
	t.Helper()
	eventually(t, func() error {
		for _, pod := range podsOfComponent(t, "operator", "agent", mounters) {
			if got := pod.Spec.Containers[0].Image; got != image {
				return fmt.Errorf("%s runs %s", pod.Name, got)
			}
		}
		return nil
	})
}

func podsOfComponent(t *testing.T, components ...string) []corev1.Pod {
	t.Helper()
	return get[corev1.PodList](t, "pods", "-n", system, "-l", "app.kubernetes.io/component in ("+strings.Join(components, ",")+")").Items
}

func uidsByNode(pods []corev1.Pod) map[string]types.UID {
	uids := map[string]types.UID{}
	for _, pod := range pods {
		uids[pod.Spec.NodeName] = pod.UID
	}
	return uids
}
