package controllers

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/kube"
)

const (
	credentialsWorkers = 16
	credentialsTimeout = 5 * time.Second
	// credentialsRetry is how soon an agent is called again if its status does not show the credentials.
	credentialsRetry = 3 * time.Second
)

// credentialsReconciler gives each agent the credentials of its repository's bucket, so that no agent reads a Secret. An
// agent reports which revision it has, and has none after a restart. It writes no status: the repository's tells of a
// Secret that is unusable, and the agent's of credentials that have not come.
type credentialsReconciler struct{ *operator }

func (r credentialsReconciler) register(manager ctrl.Manager) error {
	all := func(ctx context.Context, _ client.Object) []client.ObjectKey {
		return r.keys(ctx, &v1alpha1.StorageNodeList{})
	}
	type holder struct {
		Repository, Address, Store, Version string
		Away                                bool
	}
	return ctrl.NewControllerManagedBy(manager).Named("credentials").
		WithOptions(controller.Options{MaxConcurrentReconciles: credentialsWorkers}).
		Watches(&v1alpha1.StorageNode{}, onChange(func(object client.Object) holder {
			s := &object.(*v1alpha1.StorageNode).Status
			return holder{s.Repository, s.Address, s.ObjectStore.ID, s.ObjectStore.SecretVersion, s.AwaySince != nil}
		}, namesake)).
		Watches(&corev1.Secret{}, onChange(anything, all)).
		Watches(&v1alpha1.ImageRepository{}, onChange(client.Object.GetGeneration, all)).
		Complete(r)
}

func (r credentialsReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	var node v1alpha1.StorageNode
	var repository v1alpha1.ImageRepository
	// An agent of an earlier release reports no object store.
	if found, err := find(ctx, r.client, request.NamespacedName, &node, shared); !found || node.Status.ObjectStore.ID == "" || node.Status.AwaySince != nil {
		return ctrl.Result{}, err
	}
	found, err := find(ctx, r.client, client.ObjectKey{Name: node.Status.Repository}, &repository, shared)
	store := repository.Spec.ObjectStore
	if !found || store == nil || store.SecretName == "" {
		return ctrl.Result{}, err
	}
	secret, err := r.bucketSecret(ctx, store.SecretName)
	if err != nil || secret.fault != "" || secret.version == node.Status.ObjectStore.SecretVersion {
		return ctrl.Result{}, err
	}

	ctx, cancel := context.WithTimeout(ctx, credentialsTimeout)
	defer cancel()
	agent, err := r.agentOf(ctx, &node)
	if err == nil {
		err = agent.SetBucketCredentials(ctx, store.SecretName, secret.version, secret.credentials)
	}
	if err != nil { // as is usual until a new agent has its certificate
		ctrl.LoggerFrom(ctx).V(1).Info("Could not give an agent its bucket's credentials", "error", err)
	}
	return ctrl.Result{RequeueAfter: credentialsRetry}, nil
}

// bucketSecret has either credentials or a fault, which says why the Secret has none.
type bucketSecret struct {
	credentials bucket.Credentials
	version     string
	fault       string
}

// bucketSecret reads a Secret of the operator's namespace. An empty name stands for the pod's identity, which needs none.
func (o *operator) bucketSecret(ctx context.Context, name string) (bucketSecret, error) {
	if name == "" {
		return bucketSecret{}, nil
	}
	var secret corev1.Secret
	if found, err := find(ctx, o.client, o.own(name), &secret, shared); !found {
		return bucketSecret{fault: "the Secret " + o.own(name).String() + " does not exist"}, err
	}
	credentials, err := kube.BucketCredentials(&secret)
	if err != nil {
		return bucketSecret{fault: err.Error()}, nil //nolint:nilerr // the fault carries it
	}
	return bucketSecret{credentials: credentials, version: hash(string(secret.UID), secret.ResourceVersion)}, nil
}
