package catalog

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/wake"
)

// uploadAttempts bounds how often one command sends its file.
const uploadAttempts = 3

// describeFile gives options the file's checksum unless they have one. With it the importer takes that file alone,
// whole and unchanged, whoever sends it.
func describeFile(path string, options *ImportOptions) (*v1alpha1.UploadSource, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a regular file", path)
	case info.Size() == 0:
		return nil, fmt.Errorf("%s is empty", path)
	}
	if options.Checksum == "" {
		sum := sha256.New()
		err = withFile(path, options.Progress, func(r io.Reader) error { _, err := io.Copy(sum, r); return err })
		options.Checksum = fmt.Sprintf("sha256:%x", sum.Sum(nil))
	}
	return &v1alpha1.UploadSource{Bytes: info.Size()}, err
}

// upload sends a file to each importer that the operator starts, through the API server, until the import has ended.
func (c diskImages) upload(ctx context.Context, img *v1alpha1.DiskImage, path string, options ImportOptions) (*v1alpha1.DiskImage, error) {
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
			if failure = withFile(path, options.Progress, func(r io.Reader) error { return c.api.Attach(ctx, pod, kube.ImporterContainer, r) }); failure != nil {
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
		wake.After(ctx, pollInterval)
	}
	return failure
}

// withFile has use read a file. progress may be nil.
func withFile(path string, progress func(done, total int64), use func(io.Reader) error) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return use(io.TeeReader(file, &meter{total: info.Size(), progress: progress}))
}

type meter struct {
	done, total int64
	progress    func(done, total int64)
}

func (m *meter) Write(p []byte) (int, error) {
	if m.done += int64(len(p)); m.progress != nil {
		m.progress(m.done, m.total)
	}
	return len(p), nil
}
