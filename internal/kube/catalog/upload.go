package catalog

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/kube"
)

// uploadAttempts bounds how often one command sends its file.
const uploadAttempts = 3

// upload sends a file to each importer that the operator starts, through the API server, until the import has ended.
func (c diskImages) upload(ctx context.Context, img *v1alpha1.DiskImage, file *uploadFile, options ImportOptions) (*v1alpha1.DiskImage, error) {
	ended, tried := importEnded(ImportOptions{Warn: options.Warn}), map[types.UID]bool{}
	var failure error
	img, err := c.await(ctx, img, func(img *v1alpha1.DiskImage) bool {
		if ended(img) {
			return true
		}
		var pods corev1.PodList
		failure = c.api.List(ctx, &pods, client.InNamespace(c.namespace), client.MatchingLabels{kube.ImageUIDLabel: string(img.UID)})
		at := slices.IndexFunc(pods.Items, func(pod corev1.Pod) bool { return pod.Status.Phase == corev1.PodRunning && !tried[pod.UID] })
		switch {
		case at < 0:
		case len(tried) == uploadAttempts:
			failure = fmt.Errorf("the file has been sent %d times", uploadAttempts)
		default:
			pod := &pods.Items[at]
			tried[pod.UID] = true
			failure = c.api.Attach(ctx, pod, kube.ImporterContainer, file.reader(ctx, options.Progress))
			if failure != nil {
				failure = c.unlessEnded(ctx, pod, failure)
			}
		}
		return failure != nil
	})
	if failure != nil {
		return img, fmt.Errorf("sending the file: %w; run the command again to go on", failure)
	}
	return img, err
}

// unlessEnded passes over the broken connection to an importer that has ended, whose own words are in status.
func (c diskImages) unlessEnded(ctx context.Context, pod *corev1.Pod, failure error) error {
	for range 20 {
		if err := c.api.Get(ctx, client.ObjectKeyFromObject(pod), pod); apierrors.IsNotFound(err) || err == nil && pod.Status.Phase != corev1.PodRunning {
			return nil
		}
		wake.Sleep(ctx, pollInterval)
	}
	return failure
}
