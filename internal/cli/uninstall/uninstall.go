// Package uninstall removes what only a running Paceline could, so that deleting its manifests leaves nothing hanging.
package uninstall

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/kube"
)

// Options says what may go.
type Options struct {
	DeleteImages bool
	// Patience is how long the operator is given for the images, before their finalizers are taken off.
	Patience time.Duration
}

// Removed counts what has gone.
type Removed struct {
	Images       int `json:"images"`
	Repositories int `json:"repositories"`
}

// Prepare deletes the images and the repositories, and takes Paceline's finalizers, labels and marks off what stays. It
// changes nothing while a workload has a volume, whose pod could not end without its node's agent.
func Prepare(ctx context.Context, api client.Client, options Options) (Removed, error) {
	var images v1alpha1.DiskImageList
	var repositories v1alpha1.ImageRepositoryList
	if err := cmp.Or(list(ctx, api, &images), list(ctx, api, &repositories), checkUnused(ctx, api)); err != nil {
		return Removed{}, err
	}
	for i := range images.Items {
		// Without the driver, its VolumeSnapshot could never be deleted.
		if img := &images.Items[i]; kube.IsSnapshot(img) && img.Status.Digest != "" {
			return Removed{}, fmt.Errorf("nothing is removed while there are snapshots: delete VolumeSnapshot %s, or if that is gone DiskImage %s",
				cmp.Or(img.Annotations[kube.OwnerAnnotation], img.Name), client.ObjectKeyFromObject(img))
		}
	}
	if len(images.Items) > 0 && !options.DeleteImages {
		return Removed{}, fmt.Errorf("there are still DiskImages, such as %s: delete them, or allow that with --delete-images (the chart's uninstall.deleteImages)",
			client.ObjectKeyFromObject(&images.Items[0]))
	}
	removed := Removed{len(images.Items), len(repositories.Items)}
	remove := func(object client.Object) error { return api.Delete(ctx, object) }
	if err := each(&images, remove); err != nil {
		return Removed{}, err
	}
	for deadline := time.Now().Add(options.Patience); len(images.Items) > 0 && time.Now().Before(deadline); {
		wake.Sleep(ctx, 250*time.Millisecond)
		if err := list(ctx, api, &images); err != nil {
			return Removed{}, err
		}
	}

	var claims corev1.PersistentVolumeClaimList
	var nodes corev1.NodeList
	unmark := func(object client.Object) error {
		patch := client.MergeFrom(object.DeepCopyObject().(client.Object))
		_, labelled := object.GetLabels()[kube.RepositoryLabel]
		delete(object.GetLabels(), kube.RepositoryLabel)
		_, marked := object.GetAnnotations()[kube.MarksAnnotation]
		if node, isNode := object.(*corev1.Node); isNode {
			kube.MarkNode(node, false)
		}
		if controllerutil.RemoveFinalizer(object, kube.ImageFinalizer) || controllerutil.RemoveFinalizer(object, kube.ClaimFinalizer) || labelled || marked {
			return api.Patch(ctx, object, patch)
		}
		return nil
	}
	return removed, errors.Join(
		each(&images, unmark), each(&repositories, remove),
		list(ctx, api, &claims), each(&claims, unmark), list(ctx, api, &nodes), each(&nodes, unmark), deleteLegacyMounters(ctx, api))
}

// deleteLegacyMounters deletes the DaemonSet that Helm was told to keep, if the operator has not got to it yet.
func deleteLegacyMounters(ctx context.Context, api client.Client) error {
	var named appsv1.DaemonSetList
	err := api.List(ctx, &named, client.MatchingFields{"metadata.name": kube.LegacyMounters})
	if apierrors.IsForbidden(err) {
		return nil // as for the hook of the first release's chart, which deletes the DaemonSet itself
	} else if err != nil {
		return err
	}
	return each(&named, func(mounters client.Object) error {
		if mounters.GetAnnotations()[kube.HelmPolicyAnnotation] != kube.HelmKeep {
			return nil
		}
		return api.Delete(ctx, mounters)
	})
}

func checkUnused(ctx context.Context, api client.Client) error {
	var fleets v1alpha1.MultiDeploymentList
	var nodes v1alpha1.StorageNodeList
	var volumes corev1.PersistentVolumeList
	if err := cmp.Or(list(ctx, api, &fleets), list(ctx, api, &nodes), list(ctx, api, &volumes)); err != nil {
		return err
	}
	var users []string
	for i := range fleets.Items {
		users = append(users, "MultiDeployment "+client.ObjectKeyFromObject(&fleets.Items[i]).String())
	}
	for _, pv := range volumes.Items {
		if pv.Spec.CSI != nil && pv.Spec.CSI.Driver == attributes.Driver {
			users = append(users, "PersistentVolume "+pv.Name)
		}
	}
	for _, node := range nodes.Items {
		if kube.HomeVolumes(node.Status.Volumes) > 0 {
			users = append(users, "volumes on StorageNode "+node.Name)
		}
	}
	if len(users) > 0 {
		return fmt.Errorf("nothing is removed while these are left: %s. Delete the workloads and their claims, and the StorageNodes that are gone for good",
			strings.Join(users[:min(len(users), 10)], ", "))
	}
	return nil
}

// list takes a resource that is no longer installed for one without objects.
func list(ctx context.Context, api client.Client, into client.ObjectList) error {
	if err := api.List(ctx, into); !meta.IsNoMatchError(err) {
		return err
	}
	return nil
}

func each(objects client.ObjectList, do func(client.Object) error) error {
	return meta.EachListItem(objects, func(item runtime.Object) error { return client.IgnoreNotFound(do(item.(client.Object))) })
}
