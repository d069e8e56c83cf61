//go:build e2e

package e2e

import (
	"fmt"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
)

// deploymentWithClaims has one replica, which a rolling update replaces only once the next is Ready. Its arguments are the
// node and the revision.
const deploymentWithClaims = `
apiVersion: apps/v1
kind: Deployment
metadata: {name: rolling}
spec:
  replicas: 1
  selector: {matchLabels: {app: rolling}}
  template:
    metadata: {labels: {app: rolling, revision: "%[2]d"}}
    spec:
      terminationGracePeriodSeconds: 1
      nodeSelector: {kubernetes.io/hostname: %[1]s}
      containers:
        - name: main
          image: ` + toolsImage + `
          command: [sleep, infinity]
          volumeMounts: [{name: file, mountPath: /disk}]
          volumeDevices: [{name: device, devicePath: /dev/disk}]
      volumes:
        - {name: file, persistentVolumeClaim: {claimName: rolling-file}}
        - {name: device, persistentVolumeClaim: {claimName: rolling-device}}
`

// readerOfClaims is a pod of root's that asks for the same claims read-only, and says nothing of that in its container.
const readerOfClaims = `
apiVersion: v1
kind: Pod
metadata: {name: reader, labels: {test: claims}}
spec:
  terminationGracePeriodSeconds: 1
  containers:
    - name: main
      image: ` + toolsImage + `
      command: [sleep, infinity]
      volumeMounts: [{name: file, mountPath: /disk}]
      volumeDevices: [{name: device, devicePath: /dev/disk}]
  volumes:
    - {name: file, persistentVolumeClaim: {claimName: rolling-file, readOnly: true}}
    - {name: device, persistentVolumeClaim: {claimName: rolling-device, readOnly: true}}
`

var rollingDisks = []string{fileDisk.path, blockDisk.path}

// rollOut returns the Deployment's pod, once that is its only one.
func rollOut(t *testing.T, node string, revision int) (pod string) {
	t.Helper()
	apply(t, fmt.Sprintf(deploymentWithClaims, node, revision))
	kubectl(t, "rollout", "status", "deployment/rolling", "--timeout=3m")
	eventually(t, func() error {
		pods := get[corev1.PodList](t, "pods", "-l", "app=rolling").Items
		if len(pods) != 1 {
			return fmt.Errorf("the Deployment has %d pods", len(pods))
		}
		pod = pods[0].Name
		return nil
	})
	return pod
}

// onRollingDisks runs qemu-io with the given arguments on both of a pod's disks.
func onRollingDisks(t *testing.T, pod, arguments string) {
	t.Helper()
	for _, path := range rollingDisks {
		inPod(t, pod, "qemu-io -f raw --cache=none "+arguments+" "+path)
	}
}

// growRollingDisks returns once the pods see 4 GiB.
func growRollingDisks(t *testing.T, pods ...string) {
	t.Helper()
	for _, claim := range []string{"pvc/rolling-file", "pvc/rolling-device"} {
		patch(t, claim, `{"spec": {"resources": {"requests": {"storage": "4Gi"}}}}`)
	}
	attempts := 0
	eventually(t, func() error {
		attempts++ // a change to a pod has the kubelet look at its claims now, and not within a minute or two
		kubectl(t, "annotate", "--overwrite", "pod", pods[0], fmt.Sprint("attempt=", attempts))
		for _, pod := range pods {
			for _, path := range rollingDisks {
				if info := inPod(t, pod, "qemu-img info -f raw "+path); !strings.Contains(info, "virtual size: 4 GiB") {
					return fmt.Errorf("pod %s has:\n%s", pod, info)
				}
			}
		}
		return nil
	})
}

func (s *story) rollingUpdate(t *testing.T) {
	node := workers[0]
	makeLoopDevices(t, node)
	apply(t, claimOfImage("rolling-file", "3Gi")+"---"+strings.Replace(claimOfImage("rolling-device", "3Gi"), "spec:", "spec:\n  volumeMode: Block", 1))
	first := rollOut(t, node, 1)
	onRollingDisks(t, first, "-c 'write "+beyondImage+"'")
	second := rollOut(t, node, 2)
	if second == first {
		t.Fatalf("the update has left pod %s", first)
	}
	onRollingDisks(t, second, "-c 'read "+beyondImage+"'")

	apply(t, readerOfClaims)
	awaitPod(t, "reader")
	onRollingDisks(t, second, "-c 'write -P 0x17 2600M 1M'")
	onRollingDisks(t, "reader", "-r -c 'read -P 0x17 2600M 1M'")
	for _, path := range rollingDisks {
		refusedInPod(t, "reader", "dd if=/dev/zero of="+path+" bs=1M seek=2600 count=1 conv=notrunc,fsync", path)
	}
	onRollingDisks(t, second, "-c 'read -P 0x17 2600M 1M'")

	growRollingDisks(t, second, "reader")
	onRollingDisks(t, second, "-c 'write -P 0x18 4095M 1M'")
	kill(t, node, "agent")
	onRollingDisks(t, "reader", "-r -c 'read -P 0x18 4095M 1M' -c 'read "+beyondImage+"'")
	awaitEpochReached(t)

	kubectl(t, "delete", "deployment/rolling", "--cascade=foreground")
	deleteClaims(t)
}
