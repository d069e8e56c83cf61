// Package controllers is Paceline's operator: one reconciler for each kind of resource.
//
// A reconcile is a run over a list of named steps. The first step that cannot go on says why, and that becomes the
// Ready condition and an event (reconciliation.go). Status is written only when it differs, so an idle operator writes nothing.
// Changes of nodes and pods are batched before they wake a reconciler that reads all of them (watch.go).
//
// What the operator knows of stores, imports and boots it reads from StorageNodes. It calls an agent only for a claim's
// volume (claim_volume.go), for a commit or an adoption, to move a volume off a node that is drained, and to hand over a
// bucket's credentials.
package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/events"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/config"
	"sigs.k8s.io/controller-runtime/pkg/healthz"
	runnable "sigs.k8s.io/controller-runtime/pkg/manager"
	metrics "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

const operatorName = "paceline-operator"

// Options configure the operator.
type Options struct {
	// Namespace holds the repositories' ConfigMaps and Secrets, and the leader's lease.
	Namespace string
	// ImporterImage is the container image of import Jobs.
	ImporterImage string
	// DefaultRepository has the operator create the ImageRepository "default" if it starts and finds none at all.
	DefaultRepository bool
	// LeaderElection makes the operator act only while it holds the lease.
	LeaderElection bool
	// CSISocket is where the CSI controller service is served, as Version. If it is empty, it is not.
	CSISocket, Version string
	// HealthAddress is where /healthz and /readyz are served, and MetricsAddress /metrics. If one is empty, they are not.
	HealthAddress, MetricsAddress string
}

// operator is what the reconcilers share.
type operator struct {
	Options
	client client.Client // reads from the caches
	live   client.Reader // reads from the API server
	events events.EventRecorder
	calls  *calls

	lastScan atomic.Pointer[podScan]
}

// +kubebuilder:rbac:groups=events.k8s.io,resources=events,verbs=create;patch
// +kubebuilder:rbac:groups=coordination.k8s.io,namespace=paceline-system,resources=leases,verbs=create
// +kubebuilder:rbac:groups=coordination.k8s.io,namespace=paceline-system,resources=leases,resourceNames=paceline-operator,verbs=get;update
// +kubebuilder:rbac:groups="",namespace=paceline-system,resources=events,verbs=create;patch

// Run runs the operator until ctx ends or it loses its lease. The process must then exit.
func Run(ctx context.Context, restConfig *rest.Config, options Options) error {
	if options.Namespace == "" || options.ImporterImage == "" {
		return errors.New("the operator needs a namespace and an importer image")
	}
	scheme := runtime.NewScheme()
	builder := runtime.NewSchemeBuilder(corev1.AddToScheme, appsv1.AddToScheme, batchv1.AddToScheme, storagev1.AddToScheme, v1alpha1.AddToScheme)
	if err := builder.AddToScheme(scheme); err != nil {
		return err
	}
	caches, err := cacheOptions(options.Namespace)
	if err != nil {
		return err
	}
	manager, err := ctrl.NewManager(restConfig, ctrl.Options{
		Scheme:                        scheme,
		Cache:                         caches,
		Controller:                    config.Controller{SkipNameValidation: new(true)}, // so that Run can be called again
		Metrics:                       metrics.Options{BindAddress: cmp.Or(options.MetricsAddress, "0")},
		HealthProbeBindAddress:        options.HealthAddress,
		LeaderElection:                options.LeaderElection,
		LeaderElectionID:              operatorName,
		LeaderElectionNamespace:       options.Namespace,
		LeaderElectionReleaseOnCancel: true,
	})
	if err != nil {
		return fmt.Errorf("starting the operator: %w", err)
	}

	o := &operator{
		Options: options, client: manager.GetClient(), live: manager.GetAPIReader(), events: manager.GetEventRecorder(operatorName),
		calls: newCalls(ctx),
	}
	if options.CSISocket != "" {
		err = manager.Add(csiController{operator: o})
	}
	err = errors.Join(err,
		o.addIndexes(ctx, manager.GetFieldIndexer()),
		repositoryReconciler{o}.register(manager),
		nodeReconciler{o, map[string]*knownPlacement{}}.register(manager),
		credentialsReconciler{o}.register(manager),
		imageReconciler{o}.register(manager),
		claimReconciler{o}.register(manager),
		fleetReconciler{operator: o}.register(manager),
		manager.Add(runnable.RunnableFunc(o.ensureDefaultRepository)),
		manager.Add(runnable.RunnableFunc(o.retireLegacyMounters)),
		manager.Add(runnable.RunnableFunc(o.publishMetrics)),
		manager.AddHealthzCheck("ping", healthz.Ping),
		manager.AddReadyzCheck("ping", healthz.Ping),
	)
	if err != nil {
		return fmt.Errorf("starting the operator: %w", err)
	}
	return manager.Start(ctx)
}

// find reads an object and reports whether it exists.
func find(ctx context.Context, reader client.Reader, key client.ObjectKey, into client.Object, options ...client.GetOption) (bool, error) {
	err := reader.Get(ctx, key, into, options...)
	if apierrors.IsNotFound(err) {
		return false, nil
	}
	return err == nil, err
}

// findAnywhere is find for an object that would be created if it were absent. The cache may lag, and it does not
// hold the objects of others, so its miss is confirmed.
func (o *operator) findAnywhere(ctx context.Context, key client.ObjectKey, into client.Object) (bool, error) {
	if found, err := find(ctx, o.client, key, into); found || err != nil {
		return found, err
	}
	return find(ctx, o.live, key, into)
}

// edit saves what change does to an object, if it reports that it did anything.
func (o *operator) edit(ctx context.Context, object client.Object, change func() bool) error {
	patch := client.MergeFromWithOptions(object.DeepCopyObject().(client.Object), client.MergeFromWithOptimisticLock{})
	if !change() {
		return nil
	}
	return o.client.Patch(ctx, object, patch)
}

// saveConfigMap creates a ConfigMap that has no resource version. It updates any other, unless that has changed since.
func (o *operator) saveConfigMap(ctx context.Context, configMap *corev1.ConfigMap) error {
	if configMap.ResourceVersion == "" {
		return o.client.Create(ctx, configMap)
	}
	return o.client.Update(ctx, configMap)
}

// own returns the key of an object in the operator's namespace.
func (o *operator) own(name string) client.ObjectKey {
	return client.ObjectKey{Namespace: o.Namespace, Name: name}
}
