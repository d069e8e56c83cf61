package controllers

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/labels"
	toolscache "k8s.io/client-go/tools/cache"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// syncPatience bounds the wait for the first list of VirtualMachines, which holds up every MultiDeployment.
const syncPatience = 10 * time.Second

var errNoKubeVirt = errors.New("the cluster has no VirtualMachines of kubevirt.io/v1")

// kubeVirt reads the VirtualMachines of MultiDeployments. KubeVirt may be installed at any time or never, and the
// manager's cache must know its kinds from the start. So they have a cache of their own, whose watch begins once a
// MultiDeployment has found the resource.
type kubeVirt struct {
	live       client.Reader
	cache      cache.Cache
	controller controller.Controller

	mu       sync.Mutex
	watching bool
}

func newKubeVirt(manager ctrl.Manager) (*kubeVirt, error) {
	ours, err := labels.Parse(kube.MultiDeploymentLabel)
	if err != nil {
		return nil, err
	}
	machines, err := cache.New(manager.GetConfig(), cache.Options{
		HTTPClient: manager.GetHTTPClient(), Scheme: manager.GetScheme(), Mapper: manager.GetRESTMapper(),
		DefaultLabelSelector: ours, DefaultTransform: trimMachine,
		DefaultWatchErrorHandler: func(ctx context.Context, r *toolscache.Reflector, err error) {
			if !apierrors.IsNotFound(err) { // KubeVirt has been removed, and the watch resumes if it comes back
				toolscache.DefaultWatchErrorHandler(ctx, r, err)
			}
		},
	})
	if err != nil {
		return nil, err
	}
	return &kubeVirt{live: manager.GetAPIReader(), cache: machines}, manager.Add(machines)
}

func emptyMachine() *unstructured.Unstructured {
	object := &unstructured.Unstructured{}
	object.SetGroupVersionKind(kube.KubeVirt.WithKind("VirtualMachine"))
	return object
}

func trimMachine(object any) (any, error) {
	if vm, ok := object.(*unstructured.Unstructured); ok {
		vm.SetManagedFields(nil)
		delete(vm.Object, "spec")
	}
	return object, nil
}

// machines returns the VirtualMachines that have a MultiDeployment's label, from the cache once there is one.
func (k *kubeVirt) machines(ctx context.Context, fleet *v1alpha1.MultiDeployment) ([]machine, error) {
	k.mu.Lock()
	watching := k.watching
	k.mu.Unlock()
	if !watching {
		return k.liveMachines(ctx, fleet)
	}
	ctx, cancel := context.WithTimeout(ctx, syncPatience)
	defer cancel()
	return listMachines(ctx, k.cache, fleet)
}

// liveMachines is machines from the API server. Its error is errNoKubeVirt if that has no such resource.
func (k *kubeVirt) liveMachines(ctx context.Context, fleet *v1alpha1.MultiDeployment) ([]machine, error) {
	machines, err := listMachines(ctx, k.live, fleet)
	k.mu.Lock()
	defer k.mu.Unlock()
	if err == nil && !k.watching {
		err = k.controller.Watch(source.Kind[client.Object](k.cache, emptyMachine(), onChange(anything, fleetOf)))
		k.watching = err == nil
	}
	return machines, err
}

func listMachines(ctx context.Context, reader client.Reader, fleet *v1alpha1.MultiDeployment) (machines []machine, _ error) {
	var list unstructured.UnstructuredList
	list.SetGroupVersionKind(kube.KubeVirt.WithKind("VirtualMachineList"))
	err := reader.List(ctx, &list, client.InNamespace(fleet.Namespace), client.MatchingLabels(fleetSelector(fleet)), shared)
	if meta.IsNoMatchError(err) || apierrors.IsNotFound(err) {
		return nil, errNoKubeVirt
	}
	for i := range list.Items {
		machines = append(machines, machine{&list.Items[i]})
	}
	return machines, err
}

// machine is a VirtualMachine, which must not be changed.
type machine struct{ *unstructured.Unstructured }

func machineName(fleet *v1alpha1.MultiDeployment, index int) string {
	return fleet.Name + "-" + strconv.Itoa(index)
}

// index is the inverse of machineName.
func (m machine) index() int {
	name := m.GetName()
	index, _ := strconv.Atoi(name[strings.LastIndex(name, "-")+1:])
	return index
}

func (m machine) leaving() bool    { return m.GetDeletionTimestamp() != nil }
func (m machine) revision() string { return m.GetAnnotations()[revisionAnnotation] }
func (m machine) rollout() string  { return m.GetLabels()[kube.RolloutLabel] }

func (m machine) ready() bool {
	ready, _, _ := unstructured.NestedBool(m.Object, "status", "ready")
	return ready
}

// state is what `kubectl get` shows as its status.
func (m machine) state() string {
	state, _, _ := unstructured.NestedString(m.Object, "status", "printableStatus")
	return state
}

// failure returns why KubeVirt cannot start it, or "".
func (m machine) failure() string {
	conditions, _, _ := unstructured.NestedSlice(m.Object, "status", "conditions")
	for _, item := range conditions {
		if c, _ := item.(map[string]any); c["type"] == "Failure" && c["status"] == string(metav1.ConditionTrue) {
			message, _ := c["message"].(string)
			return message
		}
	}
	return ""
}
