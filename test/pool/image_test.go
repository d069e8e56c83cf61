package pool

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/node/upload"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/image/source"
)

func content(seed byte, chunks int) []byte {
	data := make([]byte, chunks*chunkSize)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// diskImage is a DiskImage with the web server that is its source.
type diskImage struct {
	*cluster
	object *v1alpha1.DiskImage
	data   []byte
	// The server stops before the last byte until release is called.
	release func()
}

func (c *cluster) addImage(name string, data []byte) *diskImage {
	released := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", strconv.Itoa(len(data)))
		_, _ = io.Copy(w, bytes.NewReader(data[:len(data)-1]))
		_ = http.NewResponseController(w).Flush()
		select {
		case <-released:
			_, _ = w.Write(data[len(data)-1:])
		case <-r.Context().Done():
		}
	}))
	c.Cleanup(server.Close)
	img := &diskImage{cluster: c, data: data, release: sync.OnceFunc(func() { close(released) }), object: &v1alpha1.DiskImage{
		ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: name},
		Spec:       v1alpha1.DiskImageSpec{Source: v1alpha1.ImageSource{HTTP: &v1alpha1.HTTPSource{URL: server.URL}}},
	}}
	c.create(img.object)
	return img
}

func (c *cluster) importImage(name string, data []byte) *diskImage {
	img := c.addImage(name, data)
	img.release()
	c.ok(<-img.runJob())
	img.await(v1alpha1.ConditionReady, "Imported")
	return img
}

// runJob waits for the image's Job, and starts doing what its pod would.
func (i *diskImage) runJob() <-chan error {
	i.Helper()
	var job batchv1.Job
	i.eventually(func() error {
		var jobs batchv1.JobList
		i.ok(i.api.List(i.Context(), &jobs, client.MatchingLabels{kube.ImageUIDLabel: string(i.object.UID)}))
		if len(jobs.Items) == 0 || *jobs.Items[0].Spec.Suspend {
			return fmt.Errorf("no Job has started for %+v", get(i.cluster, i.object).Status)
		}
		job = jobs.Items[0]
		return nil
	})
	secret := get(i.cluster, &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: job.Annotations["paceline.io/secret"]}}).Data
	var credentials pki.Credentials
	i.ok(credentials.Set(pki.Bundle{Authority: secret[kube.AuthorityKey], Certificate: secret[kube.CertificateKey], Key: secret[kube.PrivateKeyKey]}))
	done := make(chan error, 1)
	go func() {
		src, err := source.OpenURL(i.Context(), string(secret[kube.URLKey]), source.Options{})
		if err == nil {
			_, err = upload.Send(i.Context(), strings.Split(job.Annotations["paceline.io/agents"], ","), &credentials, src)
			err = errors.Join(err, src.Close())
		}
		done <- err
	}()
	return done
}

func (i *diskImage) await(kind, reason string) {
	i.Helper()
	i.awaitCondition(func() *v1alpha1.Observation { return get(i.cluster, i.object).Observation() }, kind, reason)
}

// copies returns, for each chunk of the data, the running nodes that have a file of it.
func copies(data []byte, nodes []*node) map[image.Digest][]string {
	holders := map[image.Digest][]string{}
	for _, n := range nodes {
		files := n.chunks()
		for chunk := range slices.Chunk(data, chunkSize) {
			digest := image.Sum(chunk)
			if list := holders[digest]; files[digest.Hex()] {
				holders[digest] = append(list, n.object.Name)
			} else {
				holders[digest] = list
			}
		}
	}
	return holders
}

// awaitBalance waits until the pool is at rest on so many nodes, with each chunk of the data on its two owners and on
// none of the other nodes given. Each node must then hold its part, within four standard deviations.
func (c *cluster) awaitBalance(placed int, data []byte, nodes ...*node) {
	c.Helper()
	c.awaitRest(placed)
	if nodes == nil {
		nodes = c.nodes
	}
	layout, held := c.placement().Layout, map[string]float64{}
	c.eventually(func() error {
		clear(held)
		for digest, holders := range copies(data, nodes) {
			owners := layout.Owners(digest.Key())
			if slices.Sort(owners); len(owners) != 2 || !slices.Equal(holders, owners) {
				return fmt.Errorf("chunk %s belongs on %v, and is on %v", digest, owners, holders)
			}
			held[owners[0]]++
			held[owners[1]]++
		}
		return nil
	})
	status, chunks := get(c, c.repository).Status, float64(len(data)/chunkSize)
	for _, n := range status.Nodes {
		chance := 2 * float64(n.Capacity.Value()) / float64(status.Capacity.Value())
		c.Logf("epoch %d: %s of %s holds %.0f chunks, and its part is %.0f", status.Epoch, n.Name, &n.Capacity, held[n.Name], chance*chunks)
		if math.Abs(held[n.Name]-chance*chunks) > 4*math.Sqrt(chunks*chance*(1-chance)) {
			c.Errorf("%s does not hold its part", n.Name)
		}
	}
}
