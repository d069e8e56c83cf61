package controllers

import (
	"fmt"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pki"
)

const (
	secretDir  = "/secret"
	scratchDir = "/scratch"

	// These annotations on a Job repeat what is in its pod template, where admission may have moved it.
	agentsAnnotation = "paceline.io/agents"
	secretAnnotation = "paceline.io/secret"
)

// jobName is the same for every Job of an image, so that it never has two.
func jobName(image *v1alpha1.DiskImage) string {
	return fmt.Sprintf("import-%.40s-%.8s", strings.ReplaceAll(image.Name, ".", "-"), image.UID)
}

func jobAgents(job *batchv1.Job) []string {
	return strings.Split(job.Annotations[agentsAnnotation], ",")
}

func importLabels(image *v1alpha1.DiskImage) map[string]string {
	return map[string]string{kube.RoleLabel: kube.RoleImporter, kube.ImageUIDLabel: string(image.UID)}
}

// importJob returns a suspended Job whose pods pass the restricted Pod Security Standard. Its Secret has a name of its
// own, because that of the Job before may not have been collected yet.
func importJob(image *v1alpha1.DiskImage, containerImage string, agents []string) *batchv1.Job {
	name, addresses := jobName(image), strings.Join(agents, ",")
	secret := name + "-" + rand.String(5)
	args := []string{"importer", "--agents=" + addresses, "--secret-dir=" + secretDir, "--scratch-dir=" + scratchDir}
	if image.Spec.Checksum != "" && checksumURL(image) == "" {
		args = append(args, "--checksum="+literalArgument(image.Spec.Checksum))
	}
	if image.Spec.Member != "" {
		args = append(args, "--member="+literalArgument(image.Spec.Member))
	}

	container := corev1.Container{
		Name:  kube.ImporterContainer,
		Image: containerImage,
		Args:  args,
		VolumeMounts: []corev1.VolumeMount{
			{Name: "secret", MountPath: secretDir, ReadOnly: true},
			{Name: "scratch", MountPath: scratchDir},
		},
	}
	pod := kube.RestrictedPod(container,
		corev1.Volume{Name: "secret", VolumeSource: corev1.VolumeSource{Secret: &corev1.SecretVolumeSource{SecretName: secret, DefaultMode: new(int32(0o440))}}},
		corev1.Volume{Name: "scratch", VolumeSource: corev1.VolumeSource{EmptyDir: &corev1.EmptyDirVolumeSource{}}})
	addSource(&pod, image)
	return &batchv1.Job{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: image.Namespace, Name: name, Labels: importLabels(image),
			Annotations: map[string]string{agentsAnnotation: addresses, secretAnnotation: secret},
		},
		Spec: batchv1.JobSpec{
			Suspend:      new(true),
			BackoffLimit: new(int32(6)),
			PodFailurePolicy: &batchv1.PodFailurePolicy{Rules: []batchv1.PodFailurePolicyRule{{
				Action: batchv1.PodFailurePolicyActionFailJob,
				OnExitCodes: &batchv1.PodFailurePolicyOnExitCodesRequirement{
					ContainerName: new(kube.ImporterContainer),
					Operator:      batchv1.PodFailurePolicyOnExitCodesOpIn,
					Values:        []int32{kube.ExitPermanent},
				},
			}}},
			Template: corev1.PodTemplateSpec{ObjectMeta: metav1.ObjectMeta{Labels: importLabels(image)}, Spec: pod},
		},
	}
}

// literalArgument keeps the kubelet from expanding $(NAME) in a user's text.
func literalArgument(text string) string { return strings.ReplaceAll(text, "$", "$$") }

// checksumURL returns the image's checksum if that holds a URL, which may be signed.
func checksumURL(image *v1alpha1.DiskImage) string {
	if strings.Contains(image.Spec.Checksum, "://") {
		return image.Spec.Checksum
	}
	return ""
}

// importSecret holds what must not show in the Job: the importer's key, and URLs that may be signed.
func importSecret(image *v1alpha1.DiskImage, job *batchv1.Job, bundle pki.Bundle) *corev1.Secret {
	url, access := sourceOf(image)
	return &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: job.Namespace, Name: job.Annotations[secretAnnotation], Labels: importLabels(image)},
		Immutable:  new(true),
		Data: map[string][]byte{
			kube.URLKey:             []byte(url),
			kube.ChecksumURLKey:     []byte(checksumURL(image)),
			kube.SourceAuthorityKey: []byte(access.CABundle),
			kube.AuthorityKey:       bundle.Authority,
			kube.CertificateKey:     bundle.Certificate,
			kube.PrivateKeyKey:      bundle.Key,
		},
	}
}
