package pool

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/internal/testenv/s3test"
)

func bucketSecret(credentials bucket.Credentials) *corev1.Secret {
	return &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: system, Name: "bucket"}, StringData: map[string]string{
		kube.AccessKeyIDKey: credentials.AccessKeyID, kube.SecretAccessKeyKey: credentials.SecretAccessKey + "\n",
	}}
}

// bucketFields are those of an object store's spec, in YAML.
func bucketFields(server *s3test.Server) string {
	return fmt.Sprintf("url: %q, endpoint: %q, secretName: bucket", server.Location("images").URL, server.Endpoint)
}

func (c *cluster) awaitRepository(kind, reason string) {
	c.Helper()
	c.awaitCondition(func() *v1alpha1.Observation { return get(c, c.repository).Observation() }, kind, reason)
}

// awaitSpecSeen waits until the operator has the repository's latest spec.
func (c *cluster) awaitSpecSeen() {
	c.Helper()
	c.eventually(func() error {
		if repository := get(c, c.repository); repository.Status.ObservedGeneration != repository.Generation {
			return fmt.Errorf("the operator has not seen generation %d: %+v", repository.Generation, repository.Status)
		}
		return nil
	})
}

// dumpAfterFailure logs what every object says of the bucket.
func (c *cluster) dumpAfterFailure() {
	if !c.Failed() {
		return
	}
	var nodes v1alpha1.StorageNodeList
	var images v1alpha1.DiskImageList
	ctx := context.WithoutCancel(c.Context())
	c.ok(errors.Join(c.api.List(ctx, &nodes), c.api.List(ctx, &images), c.api.Get(ctx, client.ObjectKeyFromObject(c.repository), c.repository)))
	c.Logf("the repository: %+v", c.repository.Status.ObjectStore)
	for _, n := range nodes.Items {
		c.Logf("%s: %+v %+v", n.Name, n.Status.ObjectStore, n.Status.Troubles)
	}
	for _, img := range images.Items {
		c.Logf("%s, %s: %+v %+v", img.Name, img.UID, img.Status.ObjectStore, img.Status.Conditions)
	}
}

// recreate makes a DiskImage of the same name and spec, as an administrator's manifests would.
func (i *diskImage) recreate() {
	i.object = &v1alpha1.DiskImage{ObjectMeta: metav1.ObjectMeta{Namespace: i.object.Namespace, Name: i.object.Name}, Spec: i.object.Spec}
	i.create(i.object)
}

// boot teaches an image's profile.
func (n *node) boot(img *diskImage) {
	n.Helper()
	const id = "booted"
	agent := n.daemon.Agent
	n.eventually(func() error {
		offered, found := agent.State().Image("default", img.object.Name)
		if !found {
			return fmt.Errorf("%s does not offer image %s", n.object.Name, img.object.Name)
		}
		return agent.CreateVolume(n.Context(), pool.VolumeSpec{
			ID: id, Image: offered.Digest, ImageName: "default/" + offered.Name, Namespace: "default", Instance: id, Prefetch: pool.DefaultPrefetch(),
		})
	})
	volume, err := agent.Volume(id)
	n.ok(err)
	n.ok(volume.ReadAt(n.Context(), make([]byte, 8*chunkSize), 0))
	n.ok(agent.AwaitBoot(n.Context(), id, id, pool.PodReady))
	n.ok(agent.DeleteVolume(n.Context(), id))
}

// loseEverything leaves a new API server with an empty pool on wiped nodes, and the bucket's Secret.
func (c *cluster) loseEverything(credentials bucket.Credentials) {
	c.Helper()
	spec, nodes := get(c, c.repository).Spec, len(c.nodes)
	for _, n := range c.nodes {
		n.stopAgent()
	}
	c.stopServer()
	c.startServer()
	spec.ObjectStore = nil
	c.nodes, c.repository = nil, &v1alpha1.ImageRepository{ObjectMeta: metav1.ObjectMeta{Name: "default"}, Spec: spec}
	c.create(c.repository)
	c.create(bucketSecret(credentials))
	c.startOperator()
	for range nodes {
		c.addNode()
	}
	c.awaitRest(nodes)
}

// The parts of this test share a server, and build on each other.
func TestPoolWithABucket(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	proxy, wrong := server.Proxy(t, 1), bucket.Credentials{AccessKeyID: server.Credentials.AccessKeyID, SecretAccessKey: rand.Text()}
	secrets := []string{server.Credentials.AccessKeyID, server.Credentials.SecretAccessKey, wrong.SecretAccessKey}
	leaks.watch(secrets...)
	c := newCluster(t, 3)
	t.Cleanup(c.dumpAfterFailure)
	old := c.importImage("old", content(1, 60))
	c.nodes[0].boot(old)
	readySince := func() metav1.Condition {
		return *meta.FindStatusCondition(get(c, old.object).Status.Conditions, v1alpha1.ConditionReady)
	}
	ready := readySince()

	t.Log("a bucket is added to the running pool, without its Secret and then with a wrong key")
	c.patch(c.repository, "spec: {objectStore: {"+bucketFields(proxy.Server)+"}}")
	c.awaitRepository(v1alpha1.ConditionDegraded, "SecretNotUsable")
	c.create(bucketSecret(wrong))
	c.awaitRepository(v1alpha1.ConditionDegraded, "ObjectStoreFailing")
	c.eventually(func() error {
		if cause := get(c, c.repository).Status.ObjectStore.Error; !strings.Contains(cause, "SignatureDoesNotMatch") {
			return fmt.Errorf("the repository gives the cause %q", cause)
		}
		return nil
	})
	old.await(v1alpha1.ConditionInObjectStore, "ObjectStoreFailing")
	c.expectNoLeak(secrets...)

	t.Log("the key is replaced")
	c.ok(c.api.Update(t.Context(), bucketSecret(server.Credentials)))
	old.await(v1alpha1.ConditionInObjectStore, "Stored")
	c.awaitRepository(v1alpha1.ConditionInObjectStore, "AllImagesStored")

	t.Log("while the bucket is away, what the nodes hold works, and a new image is not Ready")
	proxy.Inject(1, s3test.Fail)
	fresh := c.addImage("fresh", content(2, 40))
	fresh.release()
	c.ok(<-fresh.runJob())
	c.awaitRepository(v1alpha1.ConditionInObjectStore, "ImagesPending")
	c.nodes[1].stop()
	c.nodes[1].start()
	c.nodes[1].expectImage(old)
	if status := get(c, fresh.object).Status; status.Digest == "" || meta.IsStatusConditionTrue(status.Conditions, v1alpha1.ConditionReady) {
		t.Errorf("an image that the bucket lacks has %+v", status)
	}
	proxy.Heal()
	fresh.await(v1alpha1.ConditionReady, "Imported")
	c.awaitRepository(v1alpha1.ConditionInObjectStore, "AllImagesStored")
	if now := readySince(); now.Status != metav1.ConditionTrue || !now.LastTransitionTime.Equal(&ready.LastTransitionTime) {
		t.Errorf("the old image had %+v, and has %+v", ready, now)
	}

	t.Log("every data folder is wiped")
	for _, n := range c.nodes {
		n.stop()
	}
	for _, n := range c.nodes {
		c.ok(os.RemoveAll(n.dir))
		n.start()
	}
	c.nodes[2].expectImage(fresh)
	c.awaitBalance(3, slices.Concat(old.data, fresh.data))
	c.expectNoLeak(secrets...)

	poolID := get(c, c.repository).Status.PoolID
	stored := archive.Open(server.Open(t, "images"), poolID)
	images, err := stored.Images(t.Context())
	if err != nil || len(images) != 2 {
		t.Fatalf("the bucket has %+v: %v", images, err)
	}
	c.nodes[0].boot(old)
	c.eventually(func() error {
		if profiles, err := stored.Profiles(t.Context(), images[1].Digest, "default"); len(profiles) == 0 {
			return fmt.Errorf("the bucket has no profile of %s (%w)", images[1].Name, err)
		}
		return nil
	})

	t.Log("the nodes and the API server are lost, and the pool is rebuilt from the bucket")
	c.loseEverything(server.Credentials)
	c.patch(c.repository, "spec: {objectStore: {"+bucketFields(server)+", poolID: "+poolID+"}}")
	c.awaitSpecSeen() // or the operator may hear of the DiskImage first, and import it
	old.recreate()
	old.await(v1alpha1.ConditionReady, "Imported")
	c.nodes[0].expectImage(old)
	c.awaitRepository(v1alpha1.ConditionInObjectStore, "AllImagesStored")
	var jobs batchv1.JobList
	c.ok(c.api.List(t.Context(), &jobs))
	status := get(c, c.repository).Status
	if len(jobs.Items) > 0 || status.PoolID != poolID || !slices.ContainsFunc(status.UnclaimedImages, func(i v1alpha1.UnclaimedImage) bool { return i.Name == "fresh" }) {
		t.Errorf("with %d Jobs, the rebuilt repository has %+v", len(jobs.Items), status)
	}
	c.importImage("later", content(3, 4))

	t.Log("a pool without a bucket adopts an image")
	c.loseEverything(server.Credentials)
	c.testAdoption(server, old)
	c.expectNoLeak(secrets...)
}

func (c *cluster) testAdoption(server *s3test.Server, original *diskImage) {
	adopt := func(name, from, theirs string) *diskImage {
		img := &diskImage{cluster: c, data: original.data, object: &v1alpha1.DiskImage{
			ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: name},
			Spec:       v1alpha1.DiskImageSpec{Source: v1alpha1.ImageSource{Adopt: &v1alpha1.AdoptSource{From: from, Image: theirs}}},
		}}
		c.create(img.object)
		return img
	}
	allow := func(namespace string) {
		c.patch(c.repository, fmt.Sprintf("spec: {adoptFrom: [{name: first, %s, allow: [{namespaces: [%s], images: [default/old, default/absent]}]}]}",
			bucketFields(server), namespace))
	}
	allow("others")
	adopted, absent, unlisted := adopt("adopted", "first", "default/old"), adopt("absent", "first", "default/absent"), adopt("unlisted", "first", "default/fresh")
	for _, img := range []*diskImage{adopted, absent, unlisted} {
		img.await(v1alpha1.ConditionReady, "AdoptionNotAllowed")
	}

	allow("default")
	adopted.await(v1alpha1.ConditionReady, "Imported")
	absent.await(v1alpha1.ConditionReady, "NotAdoptable")
	unlisted.await(v1alpha1.ConditionReady, "AdoptionNotAllowed")
	c.awaitBalance(len(c.nodes), original.data)
	c.nodes[1].expectImage(adopted)
	c.eventually(func() error {
		if profiles := get(c, adopted.object).Status.Profiles; len(profiles) != 1 || profiles[0].Chunks < 8 {
			return fmt.Errorf("the adopted image has the profiles %+v", profiles)
		}
		return nil
	})
}
