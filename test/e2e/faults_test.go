//go:build e2e

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

func kill(t *testing.T, node, component string) {
	t.Helper()
	signal(t, node, "paceline "+component, "KILL")
}

// signal sends the named signal to the node's processes whose command line starts with the given words. It waits for
// one that is being restarted, and takes no readiness probe for a mounter.
func signal(t *testing.T, node, command, name string) {
	t.Helper()
	untilDone(t, "docker", "exec", node, "sh", "-c", `missing=1
		for process in /proc/[0-9]*; do
			case $(tr '\0' ' ' <$process/cmdline 2>/dev/null) in
				*--check-ready*) ;;
				"`+command+` "* | "/usr/bin/`+command+` "*) kill -s `+name+` ${process#/proc/} && missing=0;;
			esac
		done
		exit $missing`)
}

func (s *story) killAgent(t *testing.T) {
	node := get[corev1.Pod](t, "pod", s.writer).Spec.NodeName
	s.witness = startWitness(t, "witness", "debian", node, fileDisk, s.open(t, "debian.raw"), 130, 400)
	forget(t, "caches")
	kill(t, node, "agent")
	s.witness.goesOn(t)
}

func (s *story) deleteOperator(t *testing.T) {
	forget(t, "caches")
	kubectl(t, "delete", "-n", system, "deployment/paceline-operator", "--cascade=foreground")
	s.witness.goesOn(t)
	kill(t, s.witness.pod.Spec.NodeName, "agent")
	s.witness.goesOn(t)
	kubectl(t, "apply", "-k", config+"/default")
	kubectl(t, "rollout", "status", "-n", system, "deployment/paceline-operator")
}

// killMounters meets a pod of each mode: disk.img, a mounted file system, and a claim's block device.
func (s *story) killMounters(t *testing.T) {
	s.witness.stop(t)
	scaleTo(t, "fleet", 1)
	scaleTo(t, "disks", 2)
	block := get[corev1.Pod](t, "pod", "block")
	broken := slices.Concat(podsOf(t, "fleet"), podsOf(t, "disks"), []corev1.Pod{*block})
	for _, node := range workers {
		kill(t, node, "mounter")
	}
	for _, pod := range broken {
		kubectl(t, "wait", "--for=delete", "--timeout=4m", "pod/"+pod.Name)
		eventually(t, func() error {
			if events := kubectl(t, "get", "events", "--field-selector=reason=MountLost,involvedObject.uid="+string(pod.UID)); !strings.Contains(events, "mounter") {
				return fmt.Errorf("pod %s has no event", pod.Name)
			}
			if stale := onNode(t, pod.Spec.NodeName, "grep "+string(pod.UID)+" /proc/self/mountinfo || true"); stale != "" {
				return fmt.Errorf("pod %s has left %s", pod.Name, stale)
			}
			return nil
		})
	}
	awaitPods(t, "fleet", 1)
	qemuIO(t, awaitPods(t, "disks", 2)[0].Name, "write")
	apply(t, podWithClaim("block", toolsImage, block.Spec.NodeName, asDevice))
	awaitPod(t, "block")
	if err := onDevice("block", "read "+beyondImage); err != nil {
		t.Error(err)
	}
}

func (s *story) podSecurity(t *testing.T) {
	apply(t, `
apiVersion: paceline.io/v1alpha1
kind: MultiDeployment
metadata: {name: privileged, namespace: `+tenant+`}
spec:
  image: {name: small}
  template:
    spec:
      containers: [{name: main, image: `+toolsImage+`, command: [sleep, infinity], securityContext: {privileged: true}}]
`)
	c := awaitCondition(t, tenant, "multideployment/privileged", v1alpha1.ConditionReady, metav1.ConditionFalse, "ReplicaFailure")
	if pods := get[corev1.PodList](t, "pods", "-n", tenant, "-l", "paceline.io/role=instance").Items; len(pods) > 0 || !strings.Contains(c.Message, "PodSecurity") {
		t.Errorf("there are %d pods, and the condition says: %s", len(pods), c.Message)
	}
	kubectl(t, "delete", "-n", tenant, "multideployment/privileged")
}
