package archive

import (
	"os"
	"testing"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/pkg/image"
)

// testdata/format-1 is a bucket that must open in every later version, so it is never written again. Image "base" has been
// deleted, and "commit" has yet to be repacked.
func TestFormat1Opens(t *testing.T) {
	dir := t.TempDir()
	ok(t, os.CopyFS(dir, os.DirFS("testdata/format-1")))
	b, err := bucket.Open(bucket.Location{URL: "file://" + dir}, nil)
	ok(t, err)
	n, numbers := nodes{}, append(span(5, 12), 0, 100)
	commit := n.add(t, "commit", numbers)

	pools, err := Pools(t.Context(), b)
	ok(t, err)
	images, err := open(b).Images(t.Context())
	if ok(t, err); len(pools) != 1 || pools[0].ChunkSize != chunkSize || len(images) != 1 || images[0] != commit {
		t.Fatalf("the bucket has the pools %+v and the images %+v", pools, images)
	}
	ok(t, check(t.Context(), b, "commit", numbers))
	profile, err := open(b).Profile(t.Context(), commit.Digest, "ns", "default")
	if ok(t, err); string(profile.Encoded) != "a profile" || profile.Generation != 3 {
		t.Errorf("the profile is %+v", profile)
	}

	tidy(t, b, n, none)
	ok(t, check(t.Context(), b, "commit", numbers))
	if retired, _ := keysBelow(t, b, retiredFolder); len(retired) > 0 {
		t.Errorf("these are left: %q", retired)
	}
	if _, err := open(b).Chunk(t.Context(), image.Sum(chunk(1))); err == nil {
		t.Error("a chunk of the deleted image can be read")
	}
}
