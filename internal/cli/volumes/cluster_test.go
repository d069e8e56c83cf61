package volumes

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/fake"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// recorder notes the commands that it is to run.
type recorder struct {
	client.Reader
	commands []string
}

func (r *recorder) Exec(_ context.Context, pod *corev1.Pod, _ io.Writer, command ...string) error {
	r.commands = append(r.commands, pod.Name+": "+strings.Join(command, " "))
	return nil
}

func TestOnlyAForgottenVolumeIsDeleted(t *testing.T) {
	damaged := fmt.Sprintf("csi-%x", sha256.Sum256([]byte("uid-1disk")))
	node := func(name string, volumes ...v1alpha1.NodeVolume) *v1alpha1.StorageNode {
		n := &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: name}}
		n.Status.Volumes = volumes
		return n
	}
	guest := &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Namespace: "team", Name: "vm", UID: "uid-1"}, Spec: corev1.PodSpec{
		NodeName: "a", Volumes: []corev1.Volume{{Name: "disk", VolumeSource: corev1.VolumeSource{CSI: &corev1.CSIVolumeSource{}}}},
	}}
	agent := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: "system", Name: "agent", UID: "uid-2", Labels: map[string]string{kube.RoleLabel: kube.RoleAgent}},
		Spec: corev1.PodSpec{
			NodeName: "a", Containers: []corev1.Container{{Args: []string{"agent", "--node=a", "--kubelet-dir=/k0s"}}},
			Volumes: []corev1.Volume{{VolumeSource: corev1.VolumeSource{HostPath: &corev1.HostPathVolumeSource{}}}},
		},
		Status: corev1.PodStatus{Conditions: []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue}}},
	}
	scheme, builder := runtime.NewScheme(), runtime.NewSchemeBuilder(corev1.AddToScheme, v1alpha1.AddToScheme)
	if err := builder.AddToScheme(scheme); err != nil {
		t.Fatal(err)
	}
	c := &recorder{Reader: fake.NewClientBuilder().WithScheme(scheme).
		WithIndex(guest, "spec.nodeName", func(o client.Object) []string { return []string{o.(*corev1.Pod).Spec.NodeName} }).
		WithObjects(guest, agent, node("b", v1alpha1.NodeVolume{ID: "away"}), node("a",
			v1alpha1.NodeVolume{ID: "used", PodUID: "uid-1"}, v1alpha1.NodeVolume{ID: damaged},
			v1alpha1.NodeVolume{ID: "claim.STORE.pvc-1", Home: "c", Moving: "It is being copied", Size: kube.Bytes(512)}, v1alpha1.NodeVolume{ID: "left", PodUID: "uid-0"},
		)).Build()}

	for id, want := range map[string]string{
		"used": "team/vm, which still exists", damaged: "team/vm, which still exists",
		"claim.STORE.pvc-1": "delete the claim", "absent": "no node reports", "away": "no agent that is Ready",
	} {
		if err := Delete(t.Context(), c, id); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("deleting %s gives %v, want %q", id, err, want)
		}
	}
	if err := Delete(t.Context(), c, "left"); err != nil || !slices.Equal(c.commands, []string{"agent: paceline volume unpublish --kubelet-dir=/k0s -- left"}) {
		t.Errorf("the commands were %q (%v)", c.commands, err)
	}
	all, err := List(t.Context(), c)
	if want := (Volume{Name: "left", Node: "a", Home: "a", Forgotten: true}); err != nil || len(all) != 5 || !slices.Contains(all, want) {
		t.Errorf("the volumes are %+v (%v)", all, err)
	}
	if want := (Volume{Name: "claim.STORE.pvc-1", Node: "a", Claim: true, Home: "c", Moving: "It is being copied", SizeBytes: 512}); !slices.Contains(all, want) {
		t.Errorf("the volumes are %+v, and lack %+v", all, want)
	}
}
