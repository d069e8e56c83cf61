package controllers

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

func TestEmptyRepositoryHasTheDefaultSettings(t *testing.T) {
	t.Parallel()
	needCluster(t)
	repository := &v1alpha1.ImageRepository{ObjectMeta: named("", "empty")}
	ok(t, cluster.admin.Create(t.Context(), repository, client.DryRunAll))
	equal(t, "settings", kube.Settings(repository), pool.DefaultSettings())
	equal(t, "defaults", []any{repository.Spec.Copies, repository.Spec.WriteCache.Size.String()}, []any{int32(2), "64Mi"})

	repository.Name = strings.Repeat("x", 64)
	if err := cluster.admin.Create(t.Context(), repository, client.DryRunAll); err == nil || !strings.Contains(err.Error(), "63") {
		t.Errorf("a name too long for a label: %v", err)
	}
}

func TestValidation(t *testing.T) {
	t.Parallel()
	w := emptyWorld(t)
	repository, node, diskImage := w.addRepository(w.name), w.addNode("a", gibibyte), w.addImage("debian", signedURL)
	fleet := w.addFleet("vms", "image: {name: debian}, "+plainTemplate).object
	for _, model := range disk.ModelNames() {
		patch(t, repository, "spec: {disk: {model: %s}}", model)
	}
	for _, c := range []struct {
		object        client.Object
		spec, refusal string
	}{
		{repository, "chunkSize: 262144", ""},
		{repository, "chunkSize: 1Mi", "immutable"},
		{repository, "chunkSize: 256k", "power of two"},
		{repository, "chunkSize: 8Mi", "power of two"},
		{repository, "copies: 0", "copies"},
		{repository, "cache: {size: 0, memory: 1.5Gi}, writeCache: {lowThreshold: 0}", ""},
		{repository, "cache: {size: -1Gi}", "from 0"},
		{repository, "cache: {memory: lots}", "memory"},
		{repository, "cache: {eviction: LFU, ttl: 1h30m}", ""},
		{repository, "cache: {eviction: FIFO}", "eviction"},
		{repository, "cache: {ttl: 3d}", "ttl"},
		{repository, "cache: {ttl: -1h}", "not negative"},
		{repository, "writeCache: {size: 1Ki}", "from 64Ki"},
		{repository, "writeCache: {lowThreshold: 95}", "must not exceed"},
		{repository, "disk: {model: floppy}", "Unsupported value"},
		{repository, "mountNamespaces: ['*']", "mountNamespaces"},
		{repository, "objectStore: {url: 's3://key:secret@images'}", "without credentials"},
		{repository, "objectStore: {url: 'file:///images'}", "must be s3://"},
		{repository, "objectStore: {url: 's3://images', endpoint: 's3.invalid'}", "must be http://"},
		{repository, "objectStore: {url: 's3://images', endpoint: 'https://key:secret@s3.invalid'}", "without credentials"},
		{repository, "objectStore: {url: 's3://images/a/b', endpoint: 'https://s3.invalid:9000/', region: eu-west-1}", ""},
		{repository, "adoptFrom: [{name: other, url: 's3://other'}]", "allow"},
		{repository, "adoptFrom: [{name: other, url: 's3://other', allow: [{namespaces: ['*'], images: ['*/*']}]}]", "images"},
		{repository, "adoptFrom: [{name: other, url: 's3://other', allow: [{namespaces: ['*'], images: ['golden/*']}]}]", ""},
		{node, "capacity: 1000000000", ""},
		{node, "capacity: 0", "set drain"},
		{diskImage, "sharedWith: ['*', other], reset: {caches: 1}", ""},
		{diskImage, "sharedWith: [Other]", "sharedWith"},
		{diskImage, "repository: other", "repository is immutable"},
		{diskImage, "source: {http: {url: 'http://other.invalid/'}}", "source is immutable"},
		{diskImage, "source: {http: {url: 'file:///disk.raw'}}", "must start with http"},
		{diskImage, "source: {http: null}", "exactly one of"},
		{diskImage, "source: {registry: {image: debian}}", "exactly one of"},
		{diskImage, "source: {adopt: {from: other, image: debian}}", "source.adopt.image"},
		{diskImage, "source: {http: {caBundle: text}}", "PEM"},
		{diskImage, "checksum: 'sha256:" + strings.Repeat("a", 64) + "'", "checksum is immutable"},
		{diskImage, "checksum: 'md5:00'", "64 hex digits"},
		{diskImage, "checksum: 'sha512:" + strings.Repeat("a", 64) + "'", "64 hex digits"},
		{diskImage, "member: disk.img", "member is immutable"},
		{fleet, "replicas: -1", "replicas"},
		{fleet, "volume: {mode: Tape}", "Unsupported value"},
		{fleet, "volume: {mountPath: disk}", "absolute"},
		{fleet, "prefetch: {order: MostAccessed, readAhead: false}", ""},
		{fleet, "prefetch: {order: Random}", "order"},
		{fleet, "prefetch: {thresholdPercent: 101}", "thresholdPercent"},
		{fleet, "template: null", "Required value"},
	} {
		err := tryPatch(t, c.object, "spec: {"+c.spec+"}")
		if (err == nil) != (c.refusal == "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("%s: got %v, want the refusal %q", c.spec, err, c.refusal)
		}
	}
}

func TestEveryFieldIsDescribed(t *testing.T) {
	var check func(path string, schema apiextensionsv1.JSONSchemaProps)
	check = func(path string, schema apiextensionsv1.JSONSchemaProps) {
		for name, field := range schema.Properties {
			if field.Description == "" && name != "metadata" {
				t.Errorf("%s.%s has no description", path, name)
			}
			if field.Items != nil {
				field = *field.Items.Schema
			}
			check(path+"."+name, field)
		}
	}
	for _, text := range readAll(t, "../config/crd/paceline.io_*.yaml") {
		var crd apiextensionsv1.CustomResourceDefinition
		ok(t, yaml.Unmarshal(text, &crd))
		check(crd.Name, *crd.Spec.Versions[0].Schema.OpenAPIV3Schema)
	}
}

// readAll reads the files that match a pattern, of which there is one for each kind.
func readAll(t *testing.T, pattern string) (files [][]byte) {
	paths, err := filepath.Glob(pattern)
	ok(t, err)
	equal(t, "files in "+pattern, len(paths), 4)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		ok(t, err)
		files = append(files, text)
	}
	return files
}
