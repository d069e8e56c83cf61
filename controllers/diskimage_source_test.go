package controllers

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pki"
)

func TestSourceSecretMustOptIn(t *testing.T) {
	t.Parallel()
	const bundle = "-----BEGIN CERTIFICATE-----\n"
	w := newWorld(t, "a")
	diskImage := create(t, &v1alpha1.DiskImage{ObjectMeta: named(w.name, "private"), Spec: v1alpha1.DiskImageSpec{
		Repository: w.name,
		Source: v1alpha1.ImageSource{Registry: &v1alpha1.RegistrySource{
			Image: "registry.invalid/disk:1", Architecture: "arm64", PlainHTTP: true,
			SourceAccess: v1alpha1.SourceAccess{SecretName: "login", CABundle: bundle},
		}},
	}})
	awaitReady(t, diskImage, false, "SecretNotUsable", v1alpha1.SourceSecretLabel)
	create(t, &corev1.Secret{ObjectMeta: named(w.name, "login"), StringData: map[string]string{kube.TokenKey: "hunter2"}})
	// label also touches the image, which spares the wait for the next poll.
	label := func(value string) {
		kubectl(t, "label", "-n", w.name, "--overwrite", "secret/login", "diskimage/private", v1alpha1.SourceSecretLabel+"="+value)
	}
	label("false")
	settle()
	awaitGone(t, &batchv1.Job{ObjectMeta: named(w.name, jobName(diskImage))})

	label("true")
	job := awaitJob(t, diskImage, nil)
	pod := attempt(t, job, "1", running).Spec
	for _, arg := range []string{"--arch=arm64", "--plain-http", "--credentials-dir=" + credentialsDir} {
		equal(t, arg, slices.Contains(pod.Containers[0].Args, arg), true)
	}
	equal(t, "the mounted Secret", pod.Volumes[2].Secret.SecretName, "login")
	own := &corev1.Secret{ObjectMeta: named(w.name, job.Annotations[secretAnnotation])}
	ok(t, refresh(t, own))
	equal(t, "URL", string(own.Data[kube.URLKey]), "docker://registry.invalid/disk:1")
	equal(t, "CA", string(own.Data[kube.SourceAuthorityKey]), bundle)
	public, err := json.Marshal(job)
	ok(t, err)
	equal(t, "the token shows", strings.Contains(string(public), "hunter2"), false)

	label("no")
	awaitGone(t, job)
	awaitReady(t, diskImage, false, "SecretNotUsable")
}

func TestImporterIsGivenTheUsersTextAsItIs(t *testing.T) {
	t.Parallel()
	const list = "https://images.invalid/SHA256SUMS?signature=hunter2"
	line := strings.Repeat("a", 64) + "  $(HOME).img"
	for _, c := range []struct {
		spec     v1alpha1.DiskImageSpec
		args     []string
		inSecret string
	}{
		{v1alpha1.DiskImageSpec{Checksum: list, Member: "-$(HOME)$.img"}, []string{"--member=-$$(HOME)$$.img"}, list},
		{
			v1alpha1.DiskImageSpec{Checksum: line, Source: v1alpha1.ImageSource{Upload: &v1alpha1.UploadSource{Bytes: 1, ChecksumGiven: true}}},
			[]string{"--checksum=" + strings.Repeat("a", 64) + "  $$(HOME).img", "--upload-bytes=1", "--checksum-given"}, "",
		},
	} {
		diskImage := &v1alpha1.DiskImage{Spec: c.spec}
		job := importJob(diskImage, "paceline", nil)
		equal(t, "arguments", job.Spec.Template.Spec.Containers[0].Args[4:], c.args)
		equal(t, "in the Secret", string(importSecret(diskImage, job, pki.Bundle{}).Data[kube.ChecksumURLKey]), c.inSecret)
	}
}
