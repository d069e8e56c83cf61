package controllers

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/testenv"
)

// operatorAccount is the user that the operator is when it is installed in a namespace.
func operatorAccount(namespace string) string {
	return "system:serviceaccount:" + namespace + ":" + operatorName
}

func actingAs(t *testing.T, user string) client.Client {
	config := rest.CopyConfig(cluster.config)
	config.Impersonate.UserName = user
	c, err := client.New(config, client.Options{})
	ok(t, err)
	return c
}

func TestOperatorMayDeleteOnlyPodsThatCouldHaveItsVolumes(t *testing.T) {
	t.Parallel()
	w := emptyWorld(t)
	operator := actingAs(t, operatorAccount(system))
	claim := &corev1.PersistentVolumeClaimTemplate{Spec: corev1.PersistentVolumeClaimSpec{
		AccessModes: []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce},
		Resources:   corev1.VolumeResourceRequirements{Requests: corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Gi")}},
	}}
	ours := corev1.VolumeSource{CSI: &corev1.CSIVolumeSource{Driver: attributes.Driver}}
	for name, test := range map[string]struct {
		node    string
		volume  corev1.VolumeSource
		allowed bool
	}{
		"inline":       {"a", ours, true},
		"claim":        {"a", corev1.VolumeSource{PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: "c"}}, true},
		"ephemeral":    {"a", corev1.VolumeSource{Ephemeral: &corev1.EphemeralVolumeSource{VolumeClaimTemplate: claim}}, true},
		"unscheduled":  {"", ours, false},
		"other-driver": {"a", corev1.VolumeSource{CSI: &corev1.CSIVolumeSource{Driver: "csi.example.com"}}, false},
		"empty-dir":    {"a", corev1.VolumeSource{EmptyDir: &corev1.EmptyDirVolumeSource{}}, false},
		"no-volume":    {"a", corev1.VolumeSource{}, false},
	} {
		spec := kube.RestrictedPod(corev1.Container{Name: "vm", Image: "qemu"}, corev1.Volume{Name: "disk", VolumeSource: test.volume})
		if spec.NodeName = test.node; test.volume == (corev1.VolumeSource{}) {
			spec.Volumes = nil
		}
		pod := create(t, &corev1.Pod{ObjectMeta: named(w.name, name), Spec: spec})
		eventually(t, func() error { // the policy takes a moment to come into force
			err := operator.Delete(t.Context(), pod, client.DryRunAll)
			if test.allowed || err != nil && !strings.Contains(err.Error(), "may delete only a pod") {
				return err
			} else if err == nil {
				return fmt.Errorf("the operator may delete pod %s", name)
			}
			return nil
		})
		ok(t, cluster.admin.Delete(t.Context(), pod, client.DryRunAll))
	}
}

// installOperatorRoles creates the operator's roles and bindings as the chart has them for a namespace, and returns a client
// with those rights. Their names get the namespace's, so that they leave the running operator's alone.
func installOperatorRoles(t *testing.T, namespace string, values ...string) client.Client {
	const helm = "../bin/helm"
	if _, err := os.Stat(helm); err != nil {
		testenv.Missing(t, "bin/helm, which `make test` builds")
	}
	rendered := filepath.Join(t.TempDir(), "base.yaml")
	args := []string{"template", "paceline", "../config/chart", "--namespace", namespace, "--show-only", "templates/base.yaml"}
	ok(t, os.WriteFile(rendered, []byte(testenv.Run(t, helm, append(args, values...)...)), 0o600))
	for _, object := range manifestsIn(t, rendered) {
		if object.GroupVersionKind().Group != rbacv1.GroupName || !strings.HasPrefix(object.GetName(), operatorName) {
			continue
		}
		object.SetName(object.GetName() + "-" + namespace)
		if role, isBinding, _ := unstructured.NestedString(object.Object, "roleRef", "name"); isBinding {
			ok(t, unstructured.SetNestedField(object.Object, role+"-"+namespace, "roleRef", "name"))
		}
		create(t, object)
	}
	return actingAs(t, operatorAccount(namespace))
}

func TestChartLimitsSecretsToListedNamespaces(t *testing.T) {
	t.Parallel()
	home, listed, other := emptyWorld(t).name, emptyWorld(t).name, emptyWorld(t).name
	useSecrets := func(operator client.Client, namespace string) (get, create error) {
		secret := &corev1.Secret{ObjectMeta: named(namespace, "login")}
		return client.IgnoreNotFound(operator.Get(t.Context(), client.ObjectKeyFromObject(secret), secret)),
			operator.Create(t.Context(), secret, client.DryRunAll)
	}
	awaitRights := func(operator client.Client, namespace string) {
		eventually(t, func() error {
			get, create := useSecrets(operator, namespace)
			return cmp.Or(get, create, operator.List(t.Context(), &corev1.PodList{}))
		})
	}
	awaitRights(installOperatorRoles(t, emptyWorld(t).name), other)

	limited := installOperatorRoles(t, home, "--set", "operator.secretNamespaces={"+listed+"}")
	awaitRights(limited, home)
	awaitRights(limited, listed)
	if get, create := useSecrets(limited, other); !errors.IsForbidden(get) || !errors.IsForbidden(create) {
		t.Errorf("in a namespace that is not listed, getting a Secret gives %v, and creating one %v", get, create)
	}
	if err := limited.List(t.Context(), &corev1.SecretList{}, client.InNamespace(listed)); !errors.IsForbidden(err) {
		t.Errorf("listing Secrets gives %v", err)
	}
}

func TestChartAnnotatesOnlyTheAgentsAccount(t *testing.T) {
	const helm, key, role = "../bin/helm", "eks.amazonaws.com/role-arn", "arn:aws:iam::111122223333:role/paceline"
	if _, err := os.Stat(helm); err != nil {
		testenv.Missing(t, "bin/helm, which `make test` builds")
	}
	rendered := filepath.Join(t.TempDir(), "base.yaml")
	render := func(values ...string) map[string]*unstructured.Unstructured {
		args := []string{"template", "paceline", "../config/chart", "--namespace", "storage", "--show-only", "templates/base.yaml"}
		ok(t, os.WriteFile(rendered, []byte(testenv.Run(t, helm, append(args, values...)...)), 0o600))
		return manifestsIn(t, rendered)
	}
	want := render()
	for _, object := range want {
		if object.GetKind() == "ServiceAccount" && object.GetName() == "paceline-agent" {
			object.SetAnnotations(map[string]string{key: role})
		}
	}
	equal(t, "the objects", render("--set-json", fmt.Sprintf("agent.serviceAccountAnnotations={%q: %q}", key, role)), want)
}
