package bucket_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/testenv/s3test"
)

// outlastFaults gives each call one fault, and wants the right result all the same.
func outlastFaults(t *testing.T, server *s3test.Server) {
	for _, fault := range s3test.AllFaults() {
		t.Run(string(fault), func(t *testing.T) {
			t.Parallel()
			prefix := strings.ReplaceAll(t.Name(), " ", "-")
			proxy, ctx, data := server.Proxy(t, 1), t.Context(), noise(5, 300_000)
			b, direct := proxy.Open(t, prefix), server.Open(t, prefix)

			proxy.InjectNext(fault)
			must(t, b.Put(ctx, "a/key", data))
			if got, err := direct.Get(ctx, "a/key"); err != nil || !bytes.Equal(got, data) {
				t.Errorf("the server has stored %d other bytes: %v", len(got), err)
			}
			proxy.InjectNext(fault)
			wantKeys(t, b, "a/", "a/key")
			if fault != s3test.ChangeAnswer { // which only the caller's checksums show
				proxy.InjectNext(fault)
				if got, err := b.GetRange(ctx, "a/key", 1000, 200_000); err != nil || !bytes.Equal(got, data[1000:201_000]) {
					t.Errorf("read %d other bytes: %v", len(got), err)
				}
			}
			proxy.InjectNext(fault)
			must(t, b.Delete(ctx, "a/key"))
			wantKeys(t, direct, "a/")
		})
	}
}

func neverStoreAChangedBody(t *testing.T, server *s3test.Server) {
	proxy := server.Proxy(t, 1)
	for _, fault := range []s3test.Fault{s3test.ChangeUpload, s3test.CutUpload} {
		for _, size := range []int{100, 9 << 20} {
			proxy.Inject(1, fault)
			if err := proxy.Open(t, "changed").Put(t.Context(), "key", noise(6, size)); err == nil {
				t.Errorf("%s, of %d bytes: the server took it", fault, size)
			}
			wantKeys(t, server.Open(t, "changed"), "")
		}
	}
}

func neverListWrongly(t *testing.T, server *s3test.Server) {
	const prefix = "lists"
	putMany(t, server.Open(t, prefix))
	want, err := server.Open(t, prefix).List(t.Context(), "")
	if err != nil || len(want) <= 2000 {
		t.Fatalf("there are %d objects: %v", len(want), err)
	}
	proxy := server.Proxy(t, 1)
	proxy.Inject(0.4, s3test.ChangeAnswer, s3test.ChangeAnswer, s3test.ShortenAnswer, s3test.CutAnswer)
	b := proxy.Open(t, prefix)
	for listed, failed := 0, 0; listed < 4; {
		got, err := b.List(t.Context(), "")
		switch {
		case err != nil && failed < 100:
			failed++
		case err != nil || !slices.Equal(got, want):
			t.Fatalf("got %d objects, which are not the %d that there are: %v", len(got), len(want), err)
		default:
			listed++
		}
	}
}

func explainRefusals(t *testing.T, server *s3test.Server) {
	good := server.Credentials
	for want, c := range map[string]struct {
		bucket string
		keys   bucket.Credentials
	}{
		"NoSuchBucket":          {"missing", good},
		"InvalidAccessKeyId":    {server.Bucket, bucket.Credentials{AccessKeyID: "unknown", SecretAccessKey: good.SecretAccessKey}},
		"SignatureDoesNotMatch": {server.Bucket, bucket.Credentials{AccessKeyID: good.AccessKeyID, SecretAccessKey: "mistaken"}},
	} {
		b, err := bucket.Open(bucket.Location{URL: "s3://" + c.bucket, Endpoint: server.Endpoint}, func(context.Context) (bucket.Credentials, error) { return c.keys, nil })
		must(t, err)
		_, getErr := b.Get(t.Context(), "key")
		_, listErr := b.List(t.Context(), "")
		for _, err := range []error{getErr, listErr} {
			if !strings.Contains(fmt.Sprint(err), want) || errors.Is(err, bucket.ErrNotFound) {
				t.Errorf("want %s, got %v", want, err)
			}
		}
	}
}
