package controllers

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

// +kubebuilder:rbac:groups=paceline.io,resources=imagerepositories,verbs=create

// ensureDefaultRepository does what the install manifests cannot: an object is refused if it is applied together
// with its CRD.
func (o *operator) ensureDefaultRepository(ctx context.Context) error {
	for o.DefaultRepository {
		var repositories v1alpha1.ImageRepositoryList
		err := o.live.List(ctx, &repositories, client.Limit(1))
		if err == nil && len(repositories.Items) == 0 {
			err = o.client.Create(ctx, &v1alpha1.ImageRepository{ObjectMeta: metav1.ObjectMeta{
				Name: "default",
				// Without this, kubectl warns whoever first applies a change to the repository.
				Annotations: map[string]string{corev1.LastAppliedConfigAnnotation: "{}"},
			}})
		}
		if client.IgnoreAlreadyExists(err) == nil {
			break
		}
		ctrl.Log.Error(err, "Could not create the default repository")
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(retryDelay):
		}
	}
	return nil
}
