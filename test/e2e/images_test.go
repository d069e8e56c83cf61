//go:build e2e

package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

func (s *story) missingImage(t *testing.T) {
	s.applySample(t, "multideployment-file.yaml")
	c := awaitCondition(t, "default", "multideployment/disks", v1alpha1.ConditionReady, metav1.ConditionFalse, "ImageNotFound")
	if !strings.Contains(c.Message, "debian") {
		t.Errorf("the condition does not name the image: %s", c.Message)
	}
	if pods := podsOf(t, "disks"); len(pods) > 0 {
		t.Errorf("%d pods were created without an image", len(pods))
	}
}

func (s *story) importDebian(t *testing.T) {
	s.startServer(t)
	s.applySample(t, "diskimage.yaml")

	raw := s.open(t, "debian.raw")
	s.rawSum = run(t, raw, "cksum")
	info, err := raw.Stat()
	if err != nil {
		t.Fatal(err)
	}
	size := info.Size()

	awaitReady(t, "default", "diskimage/debian")
	show(t, "get", "diskimages")
	status := debianImage(t).Status
	if status.Digest == "" || status.VirtualSize.Value() != size || status.StoredSize.Sign() <= 0 || status.StoredSize.Value() >= size {
		t.Fatalf("an image of %d bytes has status %+v", size, status)
	}
	// Striped: each node has some of the chunks and none has all.
	eventually(t, func() error {
		var total int64
		for _, node := range get[v1alpha1.StorageNodeList](t, "storagenodes").Items {
			if used := node.Status.Used; used.Sign() <= 0 || used.Cmp(*status.StoredSize) >= 0 {
				return fmt.Errorf("%s holds %v of an image of %v", node.Name, used, status.StoredSize)
			}
			total += node.Status.Used.Value()
		}
		if total < status.StoredSize.Value()*19/10 {
			return fmt.Errorf("the nodes hold %d bytes, which is not two copies of %v", total, status.StoredSize)
		}
		return nil
	})
}

func (s *story) startServer(t *testing.T) {
	t.Helper()
	apply(t, webServer)
	kubectl(t, "wait", "-n", web, "--for=condition=Ready", "--timeout=3m", "pod/server")
	run(t, s.open(t, "debian.qcow2"), "kubectl", "exec", "-i", "-n", web, "server", "--", "sh", "-ec",
		"cat >/srv/debian.qcow2; head -c 4M /dev/urandom >/srv/small.raw")
	s.server = "http://" + net.JoinHostPort(get[corev1.Pod](t, "-n", web, "pod", "server").Status.PodIP, "8080")
}

func (s *story) open(t *testing.T, name string) *os.File {
	t.Helper()
	file, err := os.Open(filepath.Join(s.debian, name))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = file.Close() })
	return file
}

func (s *story) restrictedImport(t *testing.T) {
	apply(t, tenantImage("small", s.server+"/small.raw"))
	awaitReady(t, tenant, "diskimage/small")
	if size := get[v1alpha1.DiskImage](t, "-n", tenant, "diskimage", "small").Status.VirtualSize; size.Value() != 4<<20 {
		t.Errorf("an image of 4Mi has size %v", size)
	}
}

func (s *story) missingSource(t *testing.T) {
	apply(t, tenantImage("absent", s.server+"/absent.qcow2"))
	c := awaitCondition(t, tenant, "diskimage/absent", v1alpha1.ConditionReady, metav1.ConditionFalse, "SourceNotFound")
	if !strings.Contains(c.Message, "404") {
		t.Errorf("the condition does not name the server's answer: %s", c.Message)
	}
	if digest := get[v1alpha1.DiskImage](t, "-n", tenant, "diskimage", "absent").Status.Digest; digest != "" {
		t.Errorf("a failed import has digest %s", digest)
	}
	show(t, "get", "diskimages", "-n", tenant)
}

func (s *story) sharing(t *testing.T) {
	apply(t, borrower)
	awaitRefusal(t, get[corev1.Pod](t, "-n", tenant, "pod", "borrower"), "not shared with namespace "+tenant)
	patch(t, "diskimage/debian", `{"spec": {"sharedWith": ["`+tenant+`"]}}`)
	kubectl(t, "wait", "-n", tenant, "--for=condition=Ready", "--timeout=3m", "pod/borrower")
}

func debianImage(t *testing.T) *v1alpha1.DiskImage {
	t.Helper()
	return get[v1alpha1.DiskImage](t, "diskimage", "debian")
}

// forget raises the named counters of the Debian image's spec.reset, and waits until every node has acted.
func forget(t *testing.T, counters ...string) {
	t.Helper()
	next := debianImage(t).Generation
	for _, counter := range counters {
		patch(t, "diskimage/debian", fmt.Sprintf(`{"spec": {"reset": {%q: %d}}}`, counter, next))
	}
	eventually(t, func() error {
		if image := debianImage(t); image.Status.Reset != image.Spec.Reset {
			return fmt.Errorf("reset %+v was asked for, and %+v is done", image.Spec.Reset, image.Status.Reset)
		}
		return nil
	})
}
