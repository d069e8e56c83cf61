package kube

import (
	"testing"

	corev1 "k8s.io/api/core/v1"
)

func TestBucketCredentialsAreReadAsEditorsSaveThem(t *testing.T) {
	for saved, want := range map[string]string{
		"id\n": "id", "\ufeffid\r\n": "id", "\xff\xfei\x00d\x00\r\x00\n\x00": "id",
		"": "", "\xb5d": "", "i\x00d\x00": "", "id\nkey\n": "",
	} {
		got, err := BucketCredentials(&corev1.Secret{Data: map[string][]byte{AccessKeyIDKey: []byte(saved), SecretAccessKeyKey: []byte("key")}})
		if got.AccessKeyID != want || (err == nil) != (want != "") {
			t.Errorf("%q gives %q and %v", saved, got.AccessKeyID, err)
		}
	}
}
