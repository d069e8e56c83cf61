package controllers

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	jsonpatch "github.com/evanphx/json-patch/v5"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/internal/kube"
)

// foreign lists the groups of other projects, whose CRDs are not at hand.
var foreign = []string{"kubevirt.io", "cdi.kubevirt.io", "monitoring.coreos.com", "snapshot.storage.k8s.io", "kustomize.config.k8s.io", "karpenter.sh"}

// manifestsIn returns the objects in YAML files, and in the YAML blocks of pages, by where they were found.
func manifestsIn(t *testing.T, patterns ...string) map[string]*unstructured.Unstructured {
	objects, blocks := map[string]*unstructured.Unstructured{}, regexp.MustCompile("(?s)```yaml\n(.*?)```")
	for _, pattern := range patterns {
		paths, _ := filepath.Glob(pattern)
		if len(paths) == 0 {
			t.Fatalf("nothing matches %s", pattern)
		}
		for _, path := range paths {
			text, err := os.ReadFile(path)
			ok(t, err)
			if filepath.Ext(path) == ".md" {
				matches := blocks.FindAllSubmatch(text, -1)
				text = nil
				for _, match := range matches {
					text = slices.Concat(text, match[1], []byte("\n---\n"))
				}
			}
			for i, document := range bytes.Split(text, []byte("\n---\n")) {
				object, where := &unstructured.Unstructured{}, fmt.Sprintf("%s, document %d", path, i+1)
				if err := yaml.UnmarshalStrict(document, &object.Object); err != nil {
					t.Fatalf("%s: %v", where, err)
				}
				if object.GetKind() != "" && !slices.Contains(foreign, object.GroupVersionKind().Group) {
					objects[where] = object
				}
			}
		}
	}
	return objects
}

// accept has the API server take an object with no field unknown, and returns what it would store.
func accept(t *testing.T, where, namespace string, object *unstructured.Unstructured) *unstructured.Unstructured {
	stored := object.DeepCopy()
	if namespaced, _ := cluster.admin.IsObjectNamespaced(stored); namespaced {
		stored.SetNamespace(namespace)
	}
	if err := client.IgnoreAlreadyExists(cluster.admin.Create(t.Context(), stored, client.DryRunAll, client.FieldValidation("Strict"))); err != nil {
		t.Errorf("%s: %v", where, err)
	}
	return stored
}

func TestManualAndSamplesAreAccepted(t *testing.T) {
	t.Parallel()
	installKubeVirt(t)
	objects := manifestsIn(t, "../README.md", "../docs/*.md", "../docs/resources/*.md", "../config/samples/*.yaml", "../config/node/*.yaml", "../config/kubevirt/*.yaml", "../config/monitoring/*.yaml")
	for where, object := range objects {
		accept(t, where, "default", object)
	}
	if len(objects) < 18 {
		t.Errorf("only %d manifests were found", len(objects))
	}
}

// TestReleasedManifestsKeepTheirMeaning keeps the promise that what was written against a release works in every later
// one. The files set every field of every spec, and are never changed.
func TestReleasedManifestsKeepTheirMeaning(t *testing.T) {
	t.Parallel()
	needCluster(t)
	for where, object := range manifestsIn(t, "testdata/released/*.yaml") {
		stored := accept(t, where, "default", object)
		typed, err := cluster.admin.Scheme().New(object.GroupVersionKind())
		ok(t, err)
		ok(t, runtime.DefaultUnstructuredConverter.FromUnstructuredWithValidation(stored.Object, typed, true))
		if configMap, isPools := typed.(*corev1.ConfigMap); isPools {
			if strings.HasPrefix(configMap.Name, kube.PlacementName("")) {
				placement, err := kube.ReadPlacement(configMap)
				ok(t, err)
				equal(t, "owners", fmt.Sprint(placement.Layout.Owners(1<<62), placement.Layout.Owners(12345)), configMap.Annotations["owners"])
			} else {
				tombstones, err := kube.ReadTombstones(configMap)
				ok(t, err)
				equal(t, "tombstones", len(tombstones), 2)
			}
			continue
		}
		// Laid over what was stored, the manifest must change nothing.
		was, _ := json.Marshal(object.Object["spec"])
		is, _ := json.Marshal(stored.Object["spec"])
		merged, err := jsonpatch.MergePatch(is, was)
		if err != nil || !jsonpatch.Equal(merged, is) {
			t.Errorf("%s: %s is stored as %s (%v)", where, was, is, err)
		}
	}
}

func TestKubectlExplainsEachKind(t *testing.T) {
	t.Parallel()
	needCluster(t)
	explain := func(path string) {
		text := kubectl(t, "explain", path)
		_, fields, _ := strings.Cut(text, "FIELDS:")
		if strings.Contains(fields, "<no description>") || fields == "" {
			t.Errorf("kubectl explain %s:\n%s", path, text)
		}
	}
	for _, kind := range []string{"imagerepository", "storagenode", "diskimage", "multideployment"} {
		explain(kind + ".spec")
		explain(kind + ".status")
	}
}
