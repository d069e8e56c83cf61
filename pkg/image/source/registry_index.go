package source

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/remote/transport"
)

const (
	// maxIndexDepth bounds a chain of indexes that list indexes.
	maxIndexDepth = 4
	// maxManifests bounds those that are fetched for one reference, and maxArtifactLayers the files that are looked at.
	maxManifests      = 32
	maxArtifactLayers = 64

	titleAnnotation = "org.opencontainers.image.title"
	// diskTypeAnnotation names the hypervisor that an entry of an index is for, in the indexes of Podman's machine images.
	diskTypeAnnotation = "disktype"
)

// offer is what a reference has for one architecture.
type offer struct {
	// images holds the layers of each container image, top first.
	images [][]layer
	// files holds the layers of all artifacts, and forQEMU those of them that an index says are for QEMU.
	files, forQEMU []layer
	// imageFirst means that a container image is listed before any artifact.
	imageFirst bool
}

// manifestWalk collects an offer from a manifest, or from an index and all that it lists.
type manifestWalk struct {
	offer
	architecture string
	options      []remote.Option
	fetched      int
}

// visit takes an image that is in no index as it is: a containerDisk is commonly labelled with the architecture of the
// machine that packed it. entry describes ref in the index that lists it.
func (w *manifestWalk) visit(ref name.Reference, entry v1.Descriptor, depth int) error {
	if depth == maxIndexDepth {
		return fault(InvalidImage, "its indexes are nested too deeply")
	}
	w.fetched++
	found, err := remote.Get(ref, w.options...)
	if err != nil {
		return err
	}
	if !found.MediaType.IsIndex() {
		manifest, err := v1.ParseManifest(bytes.NewReader(found.Manifest))
		if err != nil || manifest.SchemaVersion != 2 {
			return fault(UnsupportedFormat, "its manifest is neither an OCI image's nor of Docker's schema 2")
		}
		return w.add(ref.Context(), manifest, entry)
	}
	index, err := v1.ParseIndexManifest(bytes.NewReader(found.Manifest))
	if err != nil {
		return fault(InvalidImage, "its index is malformed")
	}
	entries, err := entriesFor(index, w.architecture)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if w.fetched == maxManifests {
			return fault(SourceTooLarge, "its index lists over %d manifests for one architecture; name one by its digest", maxManifests)
		}
		// A mirror may hold only some of what an index lists, so one entry that can be read is enough. But the disk for
		// another hypervisor does not stand in for QEMU's.
		err := w.visit(ref.Context().Digest(entry.Digest.String()), entry, depth+1)
		if err != nil && (len(w.images)+len(w.files) == 0 || !isAbsent(err) || isForQEMU(entry)) {
			return err
		}
	}
	return nil
}

func isForQEMU(entry v1.Descriptor) bool { return entry.Annotations[diskTypeAnnotation] == "qemu" }

func isAbsent(err error) bool {
	answer, answered := errors.AsType[*transport.Error](err)
	refusal, refused := errors.AsType[*Error](err)
	return answered && answer.StatusCode == http.StatusNotFound || refused && refusal.Reason == SourceNotFound
}

func (w *manifestWalk) add(repository name.Repository, manifest *v1.Manifest, entry v1.Descriptor) error {
	var layers []layer
	for _, l := range slices.Backward(manifest.Layers) {
		url := fmt.Sprintf("%s://%s/v2/%s/blobs/%s", repository.Scheme(), repository.RegistryStr(), repository.RepositoryStr(), l.Digest)
		layers = append(layers, layer{url: url, digest: l.Digest.String(), size: l.Size, title: l.Annotations[titleAnnotation]})
	}
	if !isArtifact(manifest) {
		w.images, w.imageFirst = append(w.images, layers), w.imageFirst || len(w.files) == 0
		return nil
	}
	for _, l := range slices.Backward(layers) {
		if isForQEMU(entry) {
			w.forQEMU = append(w.forQEMU, l)
		}
		if !slices.Contains(w.files, l) {
			w.files = append(w.files, l)
		}
		if len(w.files) > maxArtifactLayers {
			return fault(SourceTooLarge, "it is an artifact of over %d files", maxArtifactLayers)
		}
	}
	return nil
}

// isArtifact reports whether a manifest's layers are files, and not the changes to a file system.
func isArtifact(manifest *v1.Manifest) bool {
	isFile := func(l v1.Descriptor) bool { return !strings.Contains(string(l.MediaType), "tar") }
	hasTitle := func(l v1.Descriptor) bool { return l.Annotations[titleAnnotation] != "" }
	if slices.ContainsFunc(manifest.Layers, isFile) {
		return true
	}
	// ORAS calls any file a tar layer unless it is told otherwise, and gives it a title.
	return (!manifest.Config.MediaType.IsConfig() || manifest.ArtifactType != "") && slices.ContainsFunc(manifest.Layers, hasTitle)
}

// entriesFor returns the entries of an index that are for an architecture, and after them those that name none.
func entriesFor(index *v1.IndexManifest, architecture string) ([]v1.Descriptor, error) {
	var matching, unlabelled []v1.Descriptor
	var offered []string
	for _, entry := range index.Manifests {
		switch p := entry.Platform; {
		case p == nil, p.Architecture == "":
			unlabelled = append(unlabelled, entry)
		case goArchitecture(p.Architecture) == goArchitecture(architecture):
			matching = append(matching, entry)
		case p.Architecture != "unknown" && !slices.Contains(offered, p.Architecture): // which marks an attestation
			offered = append(offered, p.Architecture)
		}
	}
	if len(matching) == 0 && (len(offered) > 0 || len(unlabelled) == 0) && !slices.ContainsFunc(unlabelled, declaresArtifact) {
		return nil, fault(SourceNotFound, "its index has no image for the architecture %s, only for %.200q", architecture, strings.Join(offered, ", "))
	}
	return append(matching, unlabelled...), nil
}

func declaresArtifact(entry v1.Descriptor) bool {
	return entry.ArtifactType != "" || entry.Annotations[diskTypeAnnotation] != ""
}

// goArchitecture translates the kernel's names, with which disks are often labelled.
func goArchitecture(name string) string {
	return cmp.Or(map[string]string{"x86_64": "amd64", "aarch64": "arm64"}[name], name)
}
