package controllers

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/kube"
)

func TestPodsOfADeadMounterAreDeleted(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a", "b")
	pod := func(name string, node *v1alpha1.StorageNode, volume corev1.VolumeSource) *corev1.Pod {
		spec := kube.RestrictedPod(corev1.Container{Name: "vm", Image: "qemu"}, corev1.Volume{Name: "disk", VolumeSource: volume})
		spec.NodeName = node.Name
		return create(t, &corev1.Pod{ObjectMeta: named(w.name, name), Spec: spec})
	}
	ours := corev1.VolumeSource{CSI: &corev1.CSIVolumeSource{Driver: attributes.Driver}}
	a, b := w.nodes[0], w.nodes[1]
	broken := pod("broken", a, ours)
	spared := []*corev1.Pod{pod("sound", a, ours), pod("elsewhere", b, ours), pod("unrelated", a, corev1.VolumeSource{EmptyDir: &corev1.EmptyDirVolumeSource{}})}
	setStatus(t, a, func() { a.Status.BrokenPods = []types.UID{spared[1].UID, spared[2].UID, broken.UID} })

	await(t, broken, "the deletion", func() bool { return broken.DeletionTimestamp != nil })
	eventually(t, func() error {
		if events := kubectl(t, "events", "-n", w.name, "--for=pod/broken"); !strings.Contains(events, "MountLost") {
			return errors.New(events)
		}
		return nil
	})
	settle()
	for _, pod := range spared {
		if ok(t, refresh(t, pod)); pod.DeletionTimestamp != nil {
			t.Errorf("pod %s is deleted", pod.Name)
		}
	}
}

func TestAgentWritesOnlyItsOwnPartOfItsOwnStorageNode(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a", "b")
	kubectl(t, "apply", "-f", "../config/rbac/agent-policy.yaml")
	agentOf := func(nodes ...string) client.Client {
		config := rest.CopyConfig(cluster.config)
		// With every right that a role could give, so that only the policy stands in the way.
		config.Impersonate = rest.ImpersonationConfig{UserName: "system:serviceaccount:" + system + ":paceline-agent", Groups: []string{"system:masters"}}
		if len(nodes) > 0 {
			config.Impersonate.Extra = map[string][]string{"authentication.kubernetes.io/node-name": nodes}
		}
		c, err := client.New(config, client.Options{})
		ok(t, err)
		return c
	}
	a, b := w.nodes[0], w.nodes[1]
	write := func(agent client.Client, node *v1alpha1.StorageNode, status string) error {
		return agent.Status().Patch(t.Context(), node.DeepCopy(), client.RawPatch(types.MergePatchType, []byte(`{"status": `+status+`}`)), client.DryRunAll)
	}
	refused := func(err error, words string) error {
		if err == nil || !strings.Contains(err.Error(), words) {
			return fmt.Errorf("want a refusal with %q, got: %w", words, err)
		}
		return nil
	}
	own := agentOf(a.Name)
	eventually(t, func() error { return refused(write(own, b, `{"address": "x:1"}`), "its own node") })
	ok(t, write(own, a, `{"address": "x:1", "volumes": null}`))
	ok(t, refused(write(agentOf(), a, `{"address": "x:1"}`), "its own node"))
	for _, status := range []string{`{"repository": "other"}`, `{"certificate": null}`, `{"lost": true}`, `{"conditions": null}`} {
		ok(t, refused(write(own, a, status), "the operator's part"))
	}
	fresh := &v1alpha1.StorageNode{ObjectMeta: named("", w.name+"-new")}
	ok(t, refused(own.Create(t.Context(), fresh, client.DryRunAll), "its own node"))
	ok(t, agentOf(fresh.Name).Create(t.Context(), fresh, client.DryRunAll))
}
