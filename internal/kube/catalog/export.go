package catalog

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/sparse"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

const (
	exporterStart = 5 * time.Minute
	// exporterLife ends a pod whose command was killed before it could delete it.
	exporterLife = 24 * time.Hour
)

// Export reads the image as any workload would, through a pod with a volume of it. So it needs no right beyond those.
func (c diskImages) Export(ctx context.Context, name, path string, progress func(done, total int64)) error {
	img, err := c.get(ctx, name)
	if err != nil {
		return c.explain(err, name)
	}
	if Describe(img).State != Ready {
		return fmt.Errorf("image %q is not Ready (%s)", name, whyNotReady(img))
	}
	return sparse.Create(path, func(file *os.File) (err error) {
		pod := exporter(img)
		if err := c.api.Create(ctx, pod); err != nil {
			return fmt.Errorf("making a pod to read the image: %w", err)
		}
		defer func() {
			err = errors.Join(err, client.IgnoreNotFound(c.api.Delete(context.WithoutCancel(ctx), pod)))
		}()
		if err := c.awaitRunning(ctx, pod); err != nil {
			return err
		}
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		received, sent := io.Pipe()
		defer received.Close()
		go func(pod *corev1.Pod) {
			sent.CloseWithError(c.api.Exec(ctx, pod, sent, "paceline", "exporter", "/disk/disk.img"))
		}(pod.DeepCopy())
		return sparse.Receive(received, file, progress)
	})
}

// exporter only waits. What its own process wrote would go to the node's logs.
func exporter(img *v1alpha1.DiskImage) *corev1.Pod {
	known, _ := kube.Image(img)
	request := attributes.Volume{Image: img.Name, Digest: known.Digest, Prefetch: pool.DefaultPrefetch()}
	request.Prefetch.Enabled = false // or the profile would learn to fetch everything
	spec := kube.RestrictedPod(
		corev1.Container{
			Name: "exporter", Image: img.Status.ExporterImage, Args: []string{"exporter"},
			VolumeMounts: []corev1.VolumeMount{{Name: "disk", MountPath: "/disk"}},
		},
		corev1.Volume{Name: "disk", VolumeSource: corev1.VolumeSource{
			CSI: &corev1.CSIVolumeSource{Driver: attributes.Driver, ReadOnly: new(true), VolumeAttributes: request.Map()},
		}})
	spec.NodeSelector[kube.RepositoryLabel], spec.ActiveDeadlineSeconds = img.Spec.Repository, new(int64(exporterLife.Seconds()))
	return &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Namespace: img.Namespace, GenerateName: "paceline-export-"}, Spec: spec}
}

func (c diskImages) awaitRunning(ctx context.Context, pod *corev1.Pod) error {
	for deadline := time.Now().Add(exporterStart); pod.Status.Phase != corev1.PodRunning; {
		if pod.Status.Phase != corev1.PodPending || time.Now().After(deadline) {
			return fmt.Errorf("the pod that reads the image did not start: see kubectl events -n %s --for pod/%s", pod.Namespace, pod.Name)
		}
		wake.Sleep(ctx, pollInterval)
		if err := c.api.Get(ctx, client.ObjectKeyFromObject(pod), pod); err != nil {
			return err
		}
	}
	return nil
}
