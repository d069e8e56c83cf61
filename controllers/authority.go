package controllers

import (
	"context"
	"crypto/tls"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pki"
)

// +kubebuilder:rbac:groups="",namespace=paceline-system,resources=secrets,verbs=get;list;watch;create

// findAuthority reads a repository's authority from its Secret.
func (o *operator) findAuthority(ctx context.Context, reader client.Reader, repository string) (pki.Authority, bool, error) {
	var secret corev1.Secret
	key := o.own(kube.AuthorityName(repository))
	if found, err := find(ctx, reader, key, &secret); !found {
		return pki.Authority{}, false, err
	}
	authority := pki.Authority{Certificate: secret.Data[corev1.TLSCertKey], Key: secret.Data[corev1.TLSPrivateKeyKey]}
	if _, err := tls.X509KeyPair(authority.Certificate, authority.Key); err != nil {
		return pki.Authority{}, false, stalled.because("AuthorityUnreadable",
			"Secret %s: %v. Restore it, or delete it to have a new authority made", key, err)
	}
	return authority, true, nil
}

// authority is findAuthority for those who can only wait for it.
func (o *operator) authority(ctx context.Context, repository string) (pki.Authority, error) {
	authority, found, err := o.findAuthority(ctx, o.client, repository)
	if !found && err == nil {
		err = waiting.because("WaitingForRepository", "ImageRepository %s has no authority yet", repository)
	}
	return authority, err
}

func (o *operator) createAuthority(ctx context.Context, repository, poolID string) (pki.Authority, error) {
	authority, err := pki.NewAuthority(poolID)
	if err != nil {
		return authority, fmt.Errorf("making an authority: %w", err)
	}
	return authority, o.client.Create(ctx, &corev1.Secret{
		ObjectMeta: o.poolObject(kube.AuthorityName(repository), repository),
		Type:       corev1.SecretTypeTLS,
		Data:       map[string][]byte{corev1.TLSCertKey: authority.Certificate, corev1.TLSPrivateKeyKey: authority.Key},
	})
}

// poolObject returns the metadata of a repository's ConfigMap or Secret. They have no owner: they describe data that
// outlives the ImageRepository on the nodes' disks, and one made again under the same name finds its pool.
func (o *operator) poolObject(name, repository string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: o.Namespace, Name: name, Labels: map[string]string{kube.RepositoryLabel: repository}}
}
