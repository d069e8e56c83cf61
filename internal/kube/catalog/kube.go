package catalog

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/kube/kubectl"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	pollInterval = 250 * time.Millisecond
	// pending is the State of an image that the operator has not seen.
	pending = "Pending"
)

// errDeleted ends a wait for a DiskImage that is gone, or whose name another has taken.
var errDeleted = errors.New("it was deleted")

// diskImages is the Catalog of a namespace's DiskImages.
type diskImages struct {
	api       *kubectl.Cluster
	namespace string
}

// Kube returns the catalog of the chosen namespace of a cluster.
func Kube(cluster *kubectl.Cluster) Catalog { return diskImages{cluster, cluster.Namespace} }

// Import creates the DiskImage, or joins one of the same source. Unless it is of a file, the cluster's import goes on
// if ctx ends.
func (c diskImages) Import(ctx context.Context, name, source string, options ImportOptions) (Image, error) {
	spec, file, err := imageSpec(ctx, source, options)
	if err != nil {
		return Image{}, err
	}
	if file != nil {
		defer file.close()
	}
	img := &v1alpha1.DiskImage{ObjectMeta: metav1.ObjectMeta{Namespace: c.namespace, Name: name}, Spec: *spec.DeepCopy()}
	err = c.explain(c.api.Create(ctx, img), name)
	if apierrors.IsAlreadyExists(err) {
		img, err = c.join(ctx, name, spec)
	}
	if err != nil {
		return Image{}, err
	}

	if file != nil {
		img, err = c.upload(ctx, img, file, options)
	} else {
		img, err = c.await(ctx, img, importEnded(options))
	}
	if err != nil {
		return Image{}, fmt.Errorf("waiting for image %q (%s): %w", name, whyNotReady(img), err)
	}
	if cause := stalled(img); cause != nil {
		return Image{}, fmt.Errorf("the import of image %q has stalled: %s: %s (delete the image to try again)", name, cause.Reason, cause.Message)
	}
	if options.Warn != nil {
		for _, warning := range img.Status.Warnings {
			options.Warn(warning)
		}
	}
	return Describe(img), nil
}

// importEnded returns the test for the end of an import. On the way it reports progress, and warns once of each
// obstacle that the operator is waiting out, such as a repository without nodes.
func importEnded(options ImportOptions) func(*v1alpha1.DiskImage) bool {
	unremarkable := map[string]bool{
		pending: true, "WaitingForRepository": true, "Importing": true, kube.ReasonCopyingToObjectStore: true, kube.ReasonSearchingObjectStore: true,
	}
	return func(img *v1alpha1.DiskImage) bool {
		if done, total, known := progress(img.Status); known && options.Progress != nil {
			options.Progress(done, total)
		}
		state := Describe(img).State
		if state == Ready || stalled(img) != nil {
			return true
		}
		if !unremarkable[state] && options.Warn != nil {
			unremarkable[state] = true
			options.Warn("the import is held up: " + whyNotReady(img))
		}
		return false
	}
}

// join returns an existing DiskImage if it is the import that was asked for. Its errors show no URL, which may be secret.
func (c diskImages) join(ctx context.Context, name string, spec v1alpha1.DiskImageSpec) (*v1alpha1.DiskImage, error) {
	img, err := c.get(ctx, name)
	switch {
	case err != nil:
		return nil, c.explain(err, name)
	case img.DeletionTimestamp != nil:
		return nil, fmt.Errorf("an image named %q is still being deleted", name)
	case !sameSource(img.Spec.Source, spec.Source) || img.Spec.Member != spec.Member:
		return nil, fmt.Errorf("there is already an image named %q in namespace %s, from another source", name, c.namespace)
	case spec.Checksum != "" && !sameChecksum(spec.Checksum, img.Spec.Checksum):
		return nil, fmt.Errorf("there is already an image named %q in namespace %s, which has another checksum, or none", name, c.namespace)
	}
	return img, nil
}

// sameSource lets an upload go on whoever supplied its checksum.
func sameSource(a, b v1alpha1.ImageSource) bool {
	if a.Upload != nil && b.Upload != nil {
		return a.Upload.Bytes == b.Upload.Bytes
	}
	return reflect.DeepEqual(a, b)
}

// sameChecksum compares a URL or a resolved checksum with one that may have been pasted in any form.
func sameChecksum(resolved, pasted string) bool {
	if checksumURL.MatchString(resolved) {
		return resolved == strings.TrimSpace(pasted)
	}
	_, hash, _ := strings.Cut(resolved, ":")
	return strings.Contains(strings.ToLower(pasted), hash)
}

func (c diskImages) List(ctx context.Context) ([]Image, error) {
	var list v1alpha1.DiskImageList
	if err := c.api.List(ctx, &list, client.InNamespace(c.namespace)); err != nil {
		return nil, c.explain(err, "")
	}
	var images []Image
	for i := range list.Items {
		images = append(images, Describe(&list.Items[i]))
	}
	return images, nil
}

// Delete returns once the name is free.
func (c diskImages) Delete(ctx context.Context, name string) error {
	img, err := c.get(ctx, name)
	if err == nil {
		err = c.api.Delete(ctx, img, client.Preconditions{UID: &img.UID})
	}
	if err != nil {
		return c.explain(err, name)
	}
	if _, err := c.await(ctx, img, func(*v1alpha1.DiskImage) bool { return false }); !errors.Is(err, errDeleted) {
		return fmt.Errorf("waiting for image %q to go: %w", name, err)
	}
	return nil
}

func (c diskImages) Reset(ctx context.Context, name string, caches, profiles bool) error {
	var img *v1alpha1.DiskImage
	err := retry.RetryOnConflict(retry.DefaultRetry, func() error {
		before, err := c.get(ctx, name)
		if err != nil {
			return err
		}
		if before.Status.Digest == "" {
			return fmt.Errorf("image %q has not been imported (%s)", name, whyNotReady(before))
		}
		// The new number must differ from that in status too, or the reset would seem done at once.
		img = before.DeepCopy()
		if caches {
			img.Spec.Reset.Caches = max(img.Spec.Reset.Caches, img.Status.Reset.Caches) + 1
		}
		if profiles {
			img.Spec.Reset.Profiles = max(img.Spec.Reset.Profiles, img.Status.Reset.Profiles) + 1
		}
		return c.api.Patch(ctx, img, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
	})
	if err != nil {
		return c.explain(err, name)
	}
	// If someone else asks for a reset meanwhile, theirs covers this one.
	if _, err := c.await(ctx, img, func(img *v1alpha1.DiskImage) bool { return img.Status.Reset == img.Spec.Reset }); err != nil {
		return fmt.Errorf("waiting for every node to reset image %q: %w", name, err)
	}
	return nil
}

func (c diskImages) get(ctx context.Context, name string) (*v1alpha1.DiskImage, error) {
	img := &v1alpha1.DiskImage{}
	return img, c.api.Get(ctx, client.ObjectKey{Namespace: c.namespace, Name: name}, img)
}

// await polls a DiskImage until done says so. With or without an error, it returns the last that it saw of it.
func (c diskImages) await(ctx context.Context, img *v1alpha1.DiskImage, done func(*v1alpha1.DiskImage) bool) (*v1alpha1.DiskImage, error) {
	for !done(img) {
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
			return img, ctx.Err()
		}
		latest, err := c.get(ctx, img.Name)
		if apierrors.IsNotFound(err) || err == nil && latest.UID != img.UID {
			err = errDeleted
		}
		if err != nil {
			return img, err
		}
		img = latest
	}
	return img, nil
}

// explain puts the errors that newcomers meet into their terms.
func (c diskImages) explain(err error, name string) error {
	if status, ok := errors.AsType[*apierrors.StatusError](err); ok && apierrors.IsNotFound(err) {
		if details := status.Status().Details; details != nil && details.Group == v1alpha1.GroupVersion.Group {
			return fmt.Errorf("there is no image named %q in namespace %s", name, c.namespace)
		}
	}
	return kubectl.Explain(err)
}

// Describe sums up a DiskImage.
func Describe(img *v1alpha1.DiskImage) Image {
	out := Image{Name: img.Name, State: pending}
	if digest, err := image.ParseDigest(img.Status.Digest); err == nil {
		out.Digest = digest
	}
	if size := img.Status.VirtualSize; size != nil {
		out.VirtualBytes = size.Value()
	}
	if size := img.Status.StoredSize; size != nil {
		out.StoredBytes = size.Value()
	}
	switch ready := meta.FindStatusCondition(img.Status.Conditions, v1alpha1.ConditionReady); {
	case img.DeletionTimestamp != nil:
		out.State = "Terminating"
	case ready != nil && ready.Status == metav1.ConditionTrue:
		out.State = Ready
	case ready != nil:
		out.State = ready.Reason
	}
	return out
}

// whyNotReady says in words why an image is not Ready.
func whyNotReady(img *v1alpha1.DiskImage) string {
	if ready := meta.FindStatusCondition(img.Status.Conditions, v1alpha1.ConditionReady); ready != nil {
		return ready.Reason + ": " + ready.Message
	}
	return "the operator has not taken it up"
}

// stalled returns the Stalled condition if it holds.
func stalled(img *v1alpha1.DiskImage) *metav1.Condition {
	if c := meta.FindStatusCondition(img.Status.Conditions, v1alpha1.ConditionStalled); c != nil && c.Status == metav1.ConditionTrue {
		return c
	}
	return nil
}

// progress turns the percentage in a status into bytes of the image, or leaves it as a part of 100 if the status has
// no size.
func progress(status v1alpha1.DiskImageStatus) (done, total int64, known bool) {
	percent, err := strconv.ParseInt(strings.TrimSuffix(status.Progress, "%"), 10, 64)
	if total = 100; status.VirtualSize != nil {
		total = status.VirtualSize.Value()
	}
	return total * percent / 100, total, err == nil
}
