package controllers

import (
	"context"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

const credentialsDir = "/credentials"

// sourceOf returns the URL that the importer opens, and what it needs to get in.
func sourceOf(image *v1alpha1.DiskImage) (url string, access v1alpha1.SourceAccess) {
	switch source := image.Spec.Source; {
	case source.Registry != nil:
		return "docker://" + source.Registry.Image, source.Registry.SourceAccess
	case source.HTTP != nil:
		return source.HTTP.URL, source.HTTP.SourceAccess
	}
	return "", access
}

// addSource gives the importer its source's options. Of the source's Secret it sees only the keys that it knows.
func addSource(pod *corev1.PodSpec, image *v1alpha1.DiskImage) {
	importer := &pod.Containers[0]
	if upload := image.Spec.Source.Upload; upload != nil {
		// When the sender goes away, the importer's input ends, and the Job makes another pod.
		importer.Stdin, importer.StdinOnce = true, true
		importer.Args = append(importer.Args, "--upload-bytes="+strconv.FormatInt(upload.Bytes, 10))
		if upload.ChecksumGiven {
			importer.Args = append(importer.Args, "--checksum-given")
		}
	}
	if registry := image.Spec.Source.Registry; registry != nil {
		if registry.Architecture != "" {
			importer.Args = append(importer.Args, "--arch="+registry.Architecture)
		}
		if registry.PlainHTTP {
			importer.Args = append(importer.Args, "--plain-http")
		}
	}
	_, access := sourceOf(image)
	if access.SecretName == "" {
		return
	}
	// Optional, because no Secret has all of the keys.
	secret := &corev1.SecretVolumeSource{SecretName: access.SecretName, DefaultMode: new(int32(0o440)), Optional: new(true)}
	for _, key := range []string{kube.UsernameKey, kube.PasswordKey, kube.TokenKey, kube.PullSecretKey} {
		secret.Items = append(secret.Items, corev1.KeyToPath{Key: key, Path: key})
	}
	pod.Volumes = append(pod.Volumes, corev1.Volume{Name: "credentials", VolumeSource: corev1.VolumeSource{Secret: secret}})
	importer.VolumeMounts = append(importer.VolumeMounts, corev1.VolumeMount{Name: "credentials", MountPath: credentialsDir, ReadOnly: true})
	importer.Args = append(importer.Args, "--credentials-dir="+credentialsDir)
}

// The operator asks for a source's Secret by name, and for its metadata alone; RBAC has no narrower verb for that. It
// cannot list or watch Secrets outside its own namespace, so one that is not yet usable is polled.
//
// +kubebuilder:rbac:groups="",resources=secrets,verbs=get

// checkSourceSecret lets an import have a Job only while its Secret has opted in. The outcome is the same for a Secret
// that does not exist, so that it does not tell which do.
func (p *imageReconciliation) checkSourceSecret(ctx context.Context) error {
	_, access := sourceOf(p.object)
	if access.SecretName == "" || p.object.Status.Digest != "" {
		return nil
	}
	secret := &metav1.PartialObjectMetadata{}
	secret.SetGroupVersionKind(corev1.SchemeGroupVersion.WithKind("Secret"))
	err := p.live.Get(ctx, client.ObjectKey{Namespace: p.object.Namespace, Name: access.SecretName}, secret)
	if client.IgnoreNotFound(err) != nil {
		return p.refusal("SecretNotUsable", err)
	}
	if secret.Labels[v1alpha1.SourceSecretLabel] == "true" {
		return nil
	}
	if p.job != nil {
		if err := p.deleteJob(ctx); err != nil {
			return err
		}
	}
	p.wakeIn(retryDelay)
	return faulty.because("SecretNotUsable", "Secret %s does not exist, or lacks the label %s=true", access.SecretName, v1alpha1.SourceSecretLabel)
}
