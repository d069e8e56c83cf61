//go:build e2e

package e2e

import (
	"fmt"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
)

const socketURI = "nbd+unix:///?socket=/disk/nbd.sock"

// sockets has pods with no privilege, and a uid that owns nothing.
const sockets = `
apiVersion: paceline.io/v1alpha1
kind: MultiDeployment
metadata: {name: sockets}
spec:
  image: {name: debian}
  replicas: 1
  prefetch: {mode: "Off"}
  volume: {mode: Socket}
  template:
    spec:
      terminationGracePeriodSeconds: 1
      securityContext: {runAsNonRoot: true, runAsUser: 107, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: main
          image: ` + toolsImage + `
          command: [sleep, infinity]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
`

// readOnlySocket is a pod of root's, on the given node.
const readOnlySocket = `
apiVersion: v1
kind: Pod
metadata: {name: read-only}
spec:
  terminationGracePeriodSeconds: 1
  nodeSelector: {kubernetes.io/hostname: %s}
  containers:
    - {name: main, image: ` + toolsImage + `, command: [sleep, infinity], volumeMounts: [{name: disk, mountPath: /disk}]}
  volumes:
    - name: disk
      csi: {driver: csi.paceline.io, readOnly: true, volumeAttributes: {image: debian, mode: Socket, prefetch: "Off"}}
`

// reconnectingClient starts one qemu-io that stays, and takes its commands from the file /tmp/commands.
const reconnectingClient = `
echo 'write -P 0xa1 1M 64k' >/tmp/commands
setsid sh -c 'tail -f /tmp/commands | qemu-io --image-opts driver=nbd,server.type=unix,server.path=/disk/nbd.sock,reconnect-delay=300' \
  >/tmp/out 2>&1 </dev/null &`

func (s *story) socketMode(t *testing.T) {
	apply(t, sockets)
	pod := awaitPods(t, "sockets", 1)[0]
	node := pod.Spec.NodeName
	apply(t, fmt.Sprintf(readOnlySocket, node))
	awaitPod(t, "read-only")
	if files := inPod(t, pod.Name, "ls /disk"); files != "nbd.sock\n" {
		t.Errorf("the volume's folder holds %q", files)
	}

	own, other := exportOf(t, pod.Name), exportOf(t, "read-only")
	inPod(t, pod.Name, "qemu-img info 'nbd+unix:///"+own+"?socket=/disk/nbd.sock'")
	refusedInPod(t, pod.Name, "qemu-img info 'nbd+unix:///"+other+"?socket=/disk/nbd.sock'", "export not available")
	refusedInPod(t, "read-only", "qemu-io -f raw -c 'write 0 512' '"+socketURI+"'", "Permission denied")
	refusedInPod(t, "read-only", "touch /disk/file", "Read-only file system")
	refusedInPod(t, "read-only", "rm /disk/.agent/nbd.sock", "Read-only file system")

	inPod(t, pod.Name, reconnectingClient)
	awaitOutput(t, pod.Name, "wrote 65536/65536")
	kill(t, node, "agent")
	inPod(t, pod.Name, "echo 'read -P 0xa1 1M 64k' >>/tmp/commands")
	awaitOutput(t, pod.Name, "read 65536/65536")

	copied := inPod(t, "read-only", "qemu-img convert -f raw '"+socketURI+"' /tmp/copy; cksum </tmp/copy")
	if copied != s.rawSum {
		t.Errorf("the read-only volume has CRC and length %q, and the image %q", copied, s.rawSum)
	}
	if restarts := get[corev1.Pod](t, "pod", pod.Name).Status.ContainerStatuses[0].RestartCount; restarts > 0 {
		t.Errorf("the pod restarted %d times", restarts)
	}

	kubectl(t, "delete", "multideployment/sockets", "pod/read-only", "--cascade=foreground")
	eventually(t, func() error {
		if left := onNode(t, node, "ls -A /run/paceline/sockets; grep paceline-socket /proc/self/mountinfo || true"); left != "" {
			return fmt.Errorf("the pods have left:\n%s", left)
		}
		return nil
	})
	awaitEpochReached(t)
}

// exportOf returns the name of the one export on a pod's socket.
func exportOf(t *testing.T, pod string) string {
	t.Helper()
	names := strings.Fields(inPod(t, pod, `qemu-nbd --list -k /disk/nbd.sock | sed -n "s/^ *export: '\(.*\)'/\1/p"`))
	if len(names) != 1 {
		t.Fatalf("the socket of %s has the exports %q", pod, names)
	}
	return names[0]
}

// refusedInPod runs a script that must fail with the given words.
func refusedInPod(t *testing.T, pod, script, words string) {
	t.Helper()
	if _, err := try(nil, "kubectl", "exec", pod, "--", "sh", "-c", script); err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("%s in %s should fail with %q, and gives %v", script, pod, words, err)
	}
}

// awaitOutput waits until the reconnectingClient has printed the text. None of its commands may fail.
func awaitOutput(t *testing.T, pod, text string) {
	t.Helper()
	eventually(t, func() error {
		output := inPod(t, pod, "cat /tmp/out 2>/dev/null || true")
		if strings.Contains(output, "failed") {
			t.Fatalf("qemu-io in %s:\n%s", pod, output)
		}
		if !strings.Contains(output, text) {
			return fmt.Errorf("qemu-io in %s has not printed %q:\n%s", pod, text, output)
		}
		return nil
	})
}
