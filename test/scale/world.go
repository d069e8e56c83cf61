package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// world is all of a cluster but its API server and its operator.
type world struct {
	client.Client
	nodes      int
	repository v1alpha1.ImageRepository
	fleet      v1alpha1.MultiDeployment
}

func named(namespace, name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: namespace, Name: name}
}

func nodeName(i int) string { return fmt.Sprintf("node-%04d", i) }

func inParallel(what string, n int, do func(i int) error) error {
	fmt.Fprintln(os.Stderr, what)
	var all errgroup.Group
	all.SetLimit(8)
	for i := range n {
		all.Go(func() error { return do(i) })
	}
	return all.Wait()
}

func patchStatus[T any](ctx context.Context, w *world, object client.Object, status T) error {
	text, err := json.Marshal(map[string]T{"status": status})
	return errors.Join(err, w.Status().Patch(ctx, object, client.RawPatch(types.MergePatchType, text)))
}

func (w *world) report(ctx context.Context, node int, status v1alpha1.AgentStatus) error {
	return patchStatus(ctx, w, &v1alpha1.StorageNode{ObjectMeta: named("", nodeName(node))}, status)
}

func (w *world) runPod(ctx context.Context, pod *corev1.Pod) error {
	if err := w.Create(ctx, pod); err != nil {
		return err
	}
	return patchStatus(ctx, w, pod, corev1.PodStatus{Phase: corev1.PodRunning, Conditions: []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue}}})
}

// observe polls an object until it is there and done says so.
func (w *world) observe(ctx context.Context, object client.Object, done func() bool) error {
	return await(ctx, func(ctx context.Context) (bool, error) {
		err := w.Get(ctx, client.ObjectKeyFromObject(object), object)
		return err == nil && done(), client.IgnoreNotFound(err)
	})
}

// join has every node's agent appear, take up the pool, and reach its epoch.
func (w *world) join(ctx context.Context) error {
	w.repository.Name = "default"
	status := &w.repository.Status
	if err := cmp.Or(w.Create(ctx, &corev1.Namespace{ObjectMeta: named("", system)}), w.observe(ctx, &w.repository, func() bool { return status.PoolID != "" })); err != nil {
		return err
	}
	err := inParallel("nodes join", w.nodes, func(i int) error {
		key, _ := pki.NewKey() // a request of no key fails
		request, err := pki.NewRequest(key)
		agent := &corev1.Pod{ObjectMeta: named(system, nodeName(i)), Spec: corev1.PodSpec{NodeName: nodeName(i), Containers: []corev1.Container{{Name: "agent", Image: "paceline"}}}}
		agent.Labels = map[string]string{kube.RoleLabel: kube.RoleAgent}
		first := kube.AgentStatus(pool.Report{StoreID: nodeName(i), DiskBytes: 1 << 40})
		first.Address, first.CertificateRequest, first.PoolID = nodeName(i)+".invalid:7420", string(request), status.PoolID
		return cmp.Or(err, w.Create(ctx, &corev1.Node{ObjectMeta: named("", nodeName(i))}), w.runPod(ctx, agent),
			w.Create(ctx, &v1alpha1.StorageNode{ObjectMeta: named("", nodeName(i))}), w.report(ctx, i, first))
	})
	if err != nil {
		return err
	}
	if err := w.observe(ctx, &w.repository, func() bool { return len(status.Nodes) == w.nodes }); err != nil {
		return err
	}
	return inParallel("agents reach the epoch", w.nodes, func(i int) error {
		return w.report(ctx, i, v1alpha1.AgentStatus{Epoch: status.Epoch, EpochReached: status.Epoch})
	})
}

func (w *world) poolIsRight(ctx context.Context) (bool, error) {
	err := w.Get(ctx, client.ObjectKeyFromObject(&w.repository), &w.repository)
	if err != nil || w.repository.Status.Progress != fmt.Sprintf("%d/%[1]d", w.nodes) {
		return false, err
	}
	// The label is the last but one thing that a node gets, and settle waits for the rest.
	unlabelled, _ := labels.Parse("!" + kube.RepositoryLabel)
	var left corev1.NodeList
	err = w.List(ctx, &left, client.MatchingLabelsSelector{Selector: unlabelled}, client.Limit(1))
	return len(left.Items) == 0, err
}

func (w *world) importImage(ctx context.Context) error {
	img := &v1alpha1.DiskImage{ObjectMeta: named("default", "debian")}
	img.Spec.Source.HTTP = &v1alpha1.HTTPSource{URL: "https://images.invalid/debian.qcow2"}
	if err := w.Create(ctx, img); err != nil {
		return err
	}
	imported := pool.Import{ImageID: string(img.UID), VirtualBytes: 2 << 30, StoredBytes: 1 << 28, Digest: image.Sum([]byte("debian"))}
	if err := w.report(ctx, 0, v1alpha1.AgentStatus{Imports: kube.AgentStatus(pool.Report{Imports: []pool.Import{imported}}).Imports}); err != nil {
		return err
	}
	return w.observe(ctx, img, func() bool { return meta.IsStatusConditionTrue(img.Status.Conditions, v1alpha1.ConditionReady) })
}

// boot starts a MultiDeployment's pods. As a real agent does, a node reports each volume, and then its boot.
func (w *world) boot(ctx context.Context, pods int) error {
	w.fleet.ObjectMeta, w.fleet.Spec.Image.Name, w.fleet.Spec.Replicas = named("default", "fleet"), "debian", new(int32(pods))
	w.fleet.Spec.Template.Spec.Containers = []corev1.Container{{Name: "vm", Image: "qemu"}}
	deployment := &appsv1.Deployment{ObjectMeta: named("default", "fleet")}
	if err := cmp.Or(w.Create(ctx, &w.fleet), w.observe(ctx, deployment, func() bool { return true })); err != nil {
		return err
	}
	boot := pool.Boot{Duration: 5 * time.Second, Avoided: 3 * time.Second, Prefetched: 400, Hits: 300, OnDemand: 20, Local: 20, BeganUnixMicro: time.Now().UnixMicro()}
	for i := range pool.Slices {
		boot.Timeline.Hits[i], boot.Timeline.OnDemand[i], boot.Timeline.Local[i] = 15, 1, 1
	}
	var counting sync.Mutex
	var ready int32
	return inParallel("pods boot", min(pods, w.nodes), func(node int) error {
		var report pool.Report
		for i := node; i < pods; i += w.nodes {
			template := deployment.Spec.Template.DeepCopy()
			pod := &corev1.Pod{ObjectMeta: template.ObjectMeta, Spec: template.Spec}
			pod.Namespace, pod.Name, pod.Spec.NodeName = "default", fmt.Sprint("fleet-", i), nodeName(node)
			if err := w.runPod(ctx, pod); err != nil {
				return err
			}
			spec := pool.VolumeSpec{ID: pod.Name, ImageName: "default/debian", Instance: string(pod.UID), Rollout: pod.Labels[kube.RolloutLabel]}
			report.Volumes = append(report.Volumes, pool.Volume{Spec: spec})
			for _, report.Volumes[len(report.Volumes)-1].Boot = range []*pool.Boot{nil, &boot} {
				if err := w.report(ctx, node, v1alpha1.AgentStatus{Volumes: kube.AgentStatus(report).Volumes}); err != nil {
					return err
				}
			}
			counting.Lock()
			ready++
			err := patchStatus(ctx, w, &appsv1.Deployment{ObjectMeta: named("default", "fleet")},
				appsv1.DeploymentStatus{ObservedGeneration: deployment.Generation, Replicas: ready, UpdatedReplicas: ready, ReadyReplicas: ready})
			if counting.Unlock(); err != nil {
				return err
			}
		}
		return nil
	})
}

func (w *world) fleetIsRight(ctx context.Context) (bool, error) {
	err := w.Get(ctx, client.ObjectKeyFromObject(&w.fleet), &w.fleet)
	s := w.fleet.Status
	return s.Boot != nil && s.Boot.Replicas == *w.fleet.Spec.Replicas && s.Speedup != nil && meta.IsStatusConditionTrue(s.Conditions, v1alpha1.ConditionReady), err
}
