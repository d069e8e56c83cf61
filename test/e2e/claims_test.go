//go:build e2e

package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

// beyondImage is a pattern, offset and length of qemu-io's, in the part of a 3Gi claim that the image does not reach.
const beyondImage = "-P 0xe5 2500M 1M"

const asDevice = "volumeDevices: [{name: disk, devicePath: /dev/disk}]"

func claimOfImage(name, size string) string {
	return fmt.Sprintf(`
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: %s}
spec:
  storageClassName: paceline
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: %s}}
  dataSourceRef: {apiGroup: paceline.io, kind: DiskImage, name: debian}
`, name, size)
}

// podWithClaim has the claim of its own name, and the rights that KubeVirt gives to QEMU's pod.
func podWithClaim(name, image, node, use string) string {
	return fmt.Sprintf(`
apiVersion: v1
kind: Pod
metadata: {name: %s, labels: {test: claims}}
spec:
  terminationGracePeriodSeconds: 1
  nodeSelector: {kubernetes.io/hostname: %s}
  securityContext: {runAsNonRoot: true, runAsUser: 107, runAsGroup: 107, fsGroup: 107, seccompProfile: {type: RuntimeDefault}}
  containers:
    - name: main
      image: %s
      command: [sleep, infinity]
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      %s
  volumes: [{name: disk, persistentVolumeClaim: {claimName: %[1]s}}]
`, name, node, image, use)
}

func awaitPod(t *testing.T, name string) {
	t.Helper()
	kubectl(t, "wait", "--for=condition=Ready", "--timeout=3m", "pod/"+name)
}

// onDevice runs a command of qemu-io's on a pod's block device. It fails if a read does not find its pattern.
func onDevice(pod, command string) error {
	_, err := try(nil, "kubectl", "exec", pod, "--", "qemu-io", "-f", "raw", "--cache=none", "-c", command, "-c", "flush", "/dev/disk")
	return err
}

func (s *story) smallClaim(t *testing.T) {
	apply(t, claimOfImage("small", "1Gi"))
	eventually(t, func() error {
		const want = "the claim asks for 1Gi, and DiskImage default/debian needs 2Gi"
		if events := kubectl(t, "events", "--for=pvc/small"); !strings.Contains(events, want) {
			return fmt.Errorf("no event says %q:\n%s", want, events)
		}
		return nil
	})
	show(t, "events", "--for=pvc/small")
	kubectl(t, "delete", "pvc/small")
}

func (s *story) bootFromClaim(t *testing.T) {
	apply(t, claimOfImage("vm", "3Gi")+"---"+podWithClaim("vm", qemuImage, workers[0], "volumeMounts: [{name: disk, mountPath: /disk}]"))
	awaitPod(t, "vm")
	for _, name := range []string{"boot", "vmlinuz", "initrd"} {
		run(t, s.open(t, name), "kubectl", "exec", "-i", "vm", "--", "sh", "-c", "cat >/tmp/"+name)
	}
	// An agent empties its chunk maps every five minutes, which can spoil one boot's check and not the next one's too.
	for boots := 1; ; boots++ {
		console := inPod(t, "vm", "id -u; sh /tmp/boot /disk/disk.img")
		if !strings.HasPrefix(console, "107\n") || !strings.Contains(console, "GUEST-READY") {
			t.Fatalf("the guest did not get ready:\n%s", console)
		}
		if s.mounterServesBoot(t, "vm", workers[0]) {
			t.Logf("after boot %d the mounter served %s while the agent was stopped", boots, bootedFile)
			break
		}
		if boots == 2 {
			t.Fatal("the mounter asks the agent for what the guest has read before")
		}
	}
	inPod(t, "vm", `head -c 1M /dev/zero | tr '\0' '\345' | dd of=/disk/disk.img bs=1M seek=2500 iflag=fullblock oflag=direct conv=notrunc,fsync`)
	show(t, "get", "pvc,pv")
}

func (s *story) commit(t *testing.T) {
	apply(t, `
apiVersion: paceline.io/v1alpha1
kind: DiskImage
metadata: {name: changed}
spec: {source: {volume: {claimName: vm}}}
---
apiVersion: paceline.io/v1alpha1
kind: MultiDeployment
metadata: {name: second}
spec:
  image: {name: changed}
  replicas: 2
  volume: {mode: Block, mountPath: /dev/disk}
  template:
    spec:
      terminationGracePeriodSeconds: 1
      containers: [{name: main, image: `+toolsImage+`, command: [sleep, infinity]}]
`)
	makeLoopDevices(t, workers...)
	for _, pod := range awaitPods(t, "second", 2) {
		if err := onDevice(pod.Name, "read "+beyondImage); err != nil {
			t.Error(err)
		}
	}
	if size := get[v1alpha1.DiskImage](t, "diskimage", "changed").Status.VirtualSize; size.Value() != 3<<30 {
		t.Errorf("the committed image has %v", size)
	}
	show(t, "get", "diskimages,multideployments,pvc")
	kubectl(t, "delete", "multideployment", "second", "--cascade=foreground")
	deleteClaims(t)
	kubectl(t, "delete", "diskimage", "changed")
	awaitEpochReached(t)
}

// makeLoopDevices is for the kubelet, which opens one for each block volume: a kind node's /dev has only those that
// were there when it started.
func makeLoopDevices(t *testing.T, nodes ...string) {
	t.Helper()
	for _, node := range nodes {
		onNode(t, node, "for n in $(seq 0 63); do [ -e /dev/loop$n ] || mknod /dev/loop$n b 7 $n; done")
	}
}

// restartNode uses a claim whose class names the image, which the stock provisioner serves.
func (s *story) restartNode(t *testing.T) {
	node := s.spareNode(t)
	apply(t, `
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: debian, labels: {test: claims}}
provisioner: csi.paceline.io
volumeBindingMode: WaitForFirstConsumer
parameters: {image: debian}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: block}
spec:
  storageClassName: debian
  volumeMode: Block
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 3Gi}}
---`+podWithClaim("block", toolsImage, node, asDevice))
	awaitPod(t, "block")
	if err := onDevice("block", "write "+beyondImage); err != nil {
		t.Fatal(err)
	}

	// Loop devices belong to the kernel, which stays. A real restart would take the node's with it.
	loops := strings.Fields(onNode(t, node, `
		for file in $(findmnt -rn -o TARGET | grep /volumeDevices/.*/dev/); do
			losetup -n -O NAME -j $file; echo /dev/loop$((0x$(stat -c %T $file)))
		done`))
	if len(loops) != 2 {
		t.Fatalf("the volume has the loop devices %q, not the kubelet's and the mounter's", loops)
	}
	forget(t, "caches")
	run(t, nil, "docker", "stop", "-t", "0", node)
	s.witness.goesOn(t)
	run(t, nil, "docker", "start", node)
	makeLoopDevices(t, node)
	onNode(t, node, "losetup -d "+strings.Join(loops, " "))

	eventually(t, func() error { return onDevice("block", "read "+beyondImage) })
	eventually(t, func() error {
		if get[corev1.Pod](t, "pod", "block").Status.ContainerStatuses[0].RestartCount == 0 {
			return errors.New("the pod did not notice the restart")
		}
		return nil
	})
	awaitEpochReached(t)
}

func deleteClaims(t *testing.T) {
	t.Helper()
	kubectl(t, "delete", "pods,storageclasses", "-l", "test=claims")
	kubectl(t, "delete", "pvc", "--all")
	eventually(t, func() error {
		if left := kubectl(t, "get", "pv", "-o", "name"); left != "" {
			return fmt.Errorf("with no claim left, there are %s", left)
		}
		return nil
	})
}
