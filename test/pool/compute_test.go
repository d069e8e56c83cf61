package pool

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/cli/uninstall"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/testenv/s3test"
)

func (n *node) kubeNode() *corev1.Node {
	return &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: n.object.Name}}
}

// vanish ends a node as a cloud does, without a drain.
func (n *node) vanish() {
	n.Helper()
	n.stop()
	n.ok(n.api.Delete(n.Context(), n.kubeNode()))
}

func (c *cluster) awaitGone(object client.Object) {
	c.Helper()
	c.eventually(func() error {
		if err := c.api.Get(c.Context(), client.ObjectKeyFromObject(object), object); !apierrors.IsNotFound(err) {
			return fmt.Errorf("%s is still there (%w)", object.GetName(), err)
		}
		return nil
	})
}

func (n *node) awaitComputePeers(names ...string) {
	n.Helper()
	n.eventually(func() error {
		if got := slices.Sorted(maps.Keys(n.daemon.Agent.State().ComputeNodes)); !slices.Equal(got, names) {
			return fmt.Errorf("%s knows the compute nodes %v, want %v", n.object.Name, got, names)
		}
		return nil
	})
}

func TestComputeNodeRunsAnInstanceAndVanishes(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	storing := slices.Clone(c.nodes)
	for _, n := range storing {
		c.patch(n.kubeNode(), "metadata: {labels: {stores: 'yes'}}")
	}
	own, shared := content(1, 50), content(2, 50)
	doomed, kept := c.importImage("doomed", slices.Concat(own, shared)), c.importImage("kept", shared)
	c.patch(c.repository, "spec: {storageNodeSelector: {matchLabels: {stores: 'yes'}}}")
	c.awaitSpecSeen()
	epoch := c.placement().Layout.Epoch

	spot := c.addNode()
	spot.await(v1alpha1.ConditionReady, "Serving")
	storing[0].awaitComputePeers(spot.object.Name)
	spot.expectImage(doomed)
	if held := spot.chunks(); len(held) > 0 || get(c, spot.object).Status.Role != v1alpha1.RoleCompute {
		t.Errorf("the node has %d copies and the role %s", len(held), get(c, spot.object).Status.Role)
	}

	t.Log("it vanishes under an instance")
	spot.volume(doomed)
	c.eventually(func() error {
		if status := get(c, spot.object).Status; len(status.Volumes) == 0 {
			return fmt.Errorf("the volume is not reported: %+v", status)
		}
		return nil
	})
	c.ok(c.api.Delete(t.Context(), doomed.object))
	spot.vanish()
	c.awaitGone(spot.object)
	c.awaitGone(doomed.object)
	storing[0].awaitComputePeers()
	c.eventually(func() error {
		if left := slices.Concat(slices.Collect(maps.Values(copies(own, storing)))...); len(left) > 0 {
			return fmt.Errorf("%d copies of the deleted image's own chunks are left", len(left))
		}
		return nil
	})
	storing[1].expectImage(kept)
	if now := c.placement().Layout.Epoch; now != epoch {
		t.Errorf("the pool went from epoch %d to %d", epoch, now)
	}

	t.Log("the marks go with Paceline, even without the operator")
	storing[0].await(v1alpha1.ConditionProtected, "HoldsChunks")
	storing[1].stopLink() // its last report may have a volume, for which nothing would be removed
	c.ok(c.api.Delete(t.Context(), storing[1].object))
	c.stopOperator()
	c.patch(storing[0].kubeNode(), "metadata: {annotations: {"+kube.MarksAnnotation+": "+kube.DoNotDisrupt+"}}") // the other is an administrator's
	_, err := uninstall.Prepare(t.Context(), c.api, uninstall.Options{DeleteImages: true})
	c.ok(err)
	if left := get(c, storing[0].kubeNode()).Annotations; !maps.Equal(left, map[string]string{kube.ScaleDownDisabled: "true"}) {
		t.Errorf("the Node has the annotations %v", left)
	}
}

func TestStoringNodesAreAllReplacedFromTheBucket(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	c := newCluster(t, 2)
	t.Cleanup(c.dumpAfterFailure)
	c.create(bucketSecret(server.Credentials))
	// Nothing here can wait for a node to be lost in the usual way.
	c.patch(c.repository, "spec: {rebalance: {lostAfter: 1h}, objectStore: {"+bucketFields(server)+"}}")
	c.awaitRepository(v1alpha1.ConditionInObjectStore, "AllImagesStored")
	img := c.importImage("disk", content(1, 100))
	c.eventually(func() error {
		repository := get(c, c.repository)
		if contents := repository.Status.ObjectStore.Contents; contents == nil || contents.Images != 1 ||
			!meta.IsStatusConditionTrue(repository.Status.Conditions, v1alpha1.ConditionInObjectStore) {
			return fmt.Errorf("the bucket lacks the image: %+v", repository.Status)
		}
		return nil
	})

	collected, ownerless := c.nodes[0], c.nodes[1]
	collected.vanish()
	ownerless.vanish()
	c.ok(c.api.Delete(t.Context(), collected.object)) // as the garbage collector would
	fresh := []*node{c.addNode(), c.addNode()}
	fresh[0].expectImage(img)
	c.awaitBalance(2, img.data, fresh...)
	ownerless.await(v1alpha1.ConditionReady, "NodeNotFound")
	img.await(v1alpha1.ConditionReady, "Imported")
}
