package bucket_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
)

func TestValidate(t *testing.T) {
	const s3 = "s3://name/prefix"
	for _, c := range []struct {
		location bucket.Location
		want     string
	}{
		{bucket.Location{URL: "s3://name"}, ""},
		{bucket.Location{URL: "s3://a.b-c/deep/prefix/", Endpoint: "https://store.invalid:9000/", Region: "eu-west-1", Secret: "keys"}, ""},
		{bucket.Location{URL: "file:///a%20b/"}, ""},
		{bucket.Location{}, "must be s3://"},
		{bucket.Location{URL: "https://store.invalid/name"}, "must be s3://"},
		{bucket.Location{URL: "s3://id:SECRET@name"}, "user or a password"},
		{bucket.Location{URL: "s3://id:SECRET/x@name"}, "not a valid URL"},
		{bucket.Location{URL: "s3://name?key=SECRET"}, "no query"},
		{bucket.Location{URL: "s3://store.invalid:9000/name"}, "goes in the endpoint"},
		{bucket.Location{URL: "s3:///prefix"}, "bucket's name"},
		{bucket.Location{URL: "s3://name/a/../b"}, "prefix"},
		{bucket.Location{URL: "file://relative/path"}, "absolute"},
		{bucket.Location{URL: "file:relative"}, "absolute"},
		{bucket.Location{URL: "file:///path", Region: "r"}, "has no endpoint"},
		{bucket.Location{URL: s3, Endpoint: "store.invalid:9000"}, "https://HOST"},
		{bucket.Location{URL: s3, Endpoint: "https://store.invalid/name"}, "no path"},
		{bucket.Location{URL: s3, Endpoint: "https://id:SECRET@store.invalid"}, "user or a password"},
		{bucket.Location{URL: s3, Region: "a/b"}, "region"},
		{bucket.Location{URL: s3, CA: "SECRET"}, "no certificate"},
	} {
		err := c.location.Validate()
		if (err == nil) != (c.want == "") || err != nil && (!strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "SECRET")) {
			t.Errorf("%+v: want %q, got %v", c.location, c.want, err)
		}
	}
}

func TestKeysStayInTheFolder(t *testing.T) {
	outside := t.TempDir()
	dir := filepath.Join(outside, "bucket")
	must(t, os.Mkdir(dir, 0o700))
	must(t, os.WriteFile(filepath.Join(outside, "file"), []byte("kept"), 0o600))
	must(t, os.Symlink("..", filepath.Join(dir, "link")))
	b, ctx := openFolder(t, dir), t.Context()
	for _, key := range []string{"../file", filepath.Join(outside, "file"), "link/file", "a/../../file", "", ".", "a//b", "a/.paceline-tmp-b"} {
		_, getErr := b.Get(ctx, key)
		_, listErr := b.List(ctx, key+"/")
		for call, err := range []error{getErr, listErr, b.Put(ctx, key, nil), b.Delete(ctx, key)} {
			if err == nil || errors.Is(err, bucket.ErrNotFound) {
				t.Errorf("call %d with %q: %v", call, key, err)
			}
		}
	}
	if got, err := os.ReadFile(filepath.Join(outside, "file")); string(got) != "kept" {
		t.Errorf("the file outside has %q (%v)", got, err)
	}
}

func TestMissingFolderIsNoEmptyBucket(t *testing.T) {
	b, ctx := openFolder(t, filepath.Join(t.TempDir(), "unmounted")), t.Context()
	putErr := b.Put(ctx, "a/b", nil)
	_, getErr := b.Get(ctx, "a/b")
	_, listErr := b.List(ctx, "a/")
	for call, err := range []error{putErr, getErr, listErr, b.Delete(ctx, "a/b")} {
		if err == nil || errors.Is(err, bucket.ErrNotFound) {
			t.Errorf("call %d: %v", call, err)
		}
	}
}

func TestListHidesTemporaryFilesAndRemovesOldOnes(t *testing.T) {
	dir := t.TempDir()
	fresh, stale := filepath.Join(dir, ".paceline-tmp-fresh"), filepath.Join(dir, ".paceline-tmp-stale")
	must(t, errors.Join(os.WriteFile(fresh, nil, 0o600), os.WriteFile(stale, nil, 0o600), os.Chtimes(stale, time.Time{}, time.Now().Add(-2*time.Hour))))
	wantKeys(t, openFolder(t, dir), "")
	if left, err := os.ReadDir(dir); err != nil || len(left) != 1 || left[0].Name() != filepath.Base(fresh) {
		t.Errorf("the folder has %v (%v)", left, err)
	}
}
