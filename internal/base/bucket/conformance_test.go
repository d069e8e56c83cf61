package bucket_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/testenv/s3test"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func keysOf(list []bucket.Object) (keys []string) {
	for _, object := range list {
		keys = append(keys, object.Key)
	}
	return keys
}

func wantKeys(t *testing.T, b bucket.Bucket, folder string, want ...string) {
	t.Helper()
	list, err := b.List(t.Context(), folder)
	if got := keysOf(list); err != nil || !slices.Equal(got, want) {
		t.Fatalf("the list of %q has %d keys, not %d: %v\n%q", folder, len(got), len(want), err, got[:min(len(got), 20)])
	}
}

func openFolder(t *testing.T, dir string) bucket.Bucket {
	t.Helper()
	b, err := bucket.Open(bucket.Location{URL: "file://" + dir}, nil)
	must(t, err)
	return b
}

func TestMemoryConforms(t *testing.T) {
	conform(t, func(*testing.T) bucket.Bucket { return &bucket.Memory{} })
}

func TestFolderConforms(t *testing.T) {
	conform(t, func(t *testing.T) bucket.Bucket { return openFolder(t, t.TempDir()) })
}

func TestS3Conforms(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	conform(t, func(t *testing.T) bucket.Bucket { return server.Open(t, t.Name()) })
	t.Run("changed lists", func(t *testing.T) { neverListWrongly(t, server) })
	t.Run("changed uploads", func(t *testing.T) { neverStoreAChangedBody(t, server) })
	t.Run("refusals", func(t *testing.T) { explainRefusals(t, server) })
	t.Run("faults", func(t *testing.T) { outlastFaults(t, server) })
}

func conform(t *testing.T, empty func(*testing.T) bucket.Bucket) {
	t.Run("objects", func(t *testing.T) { conformObjects(t, empty(t)) })
	t.Run("ranges", func(t *testing.T) { conformRanges(t, empty(t)) })
	t.Run("lists", func(t *testing.T) { conformLists(t, empty(t)) })
	t.Run("pages", func(t *testing.T) { conformPages(t, empty(t)) })
	t.Run("replacement", func(t *testing.T) { conformReplacement(t, empty(t)) })
	t.Run("cancellation", func(t *testing.T) {
		b := empty(t)
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		_, getErr := b.Get(ctx, "a")
		_, listErr := b.List(ctx, "a/")
		for call, err := range []error{getErr, listErr, b.Put(ctx, "a", nil), b.Delete(ctx, "a")} {
			if !errors.Is(err, context.Canceled) {
				t.Errorf("call %d: %v", call, err)
			}
		}
	})
}

func conformObjects(t *testing.T, b bucket.Bucket) {
	ctx := t.Context()
	for _, key := range []string{"plain", "deep/er/key", "odd/a b+c%2F&=é"} {
		for _, size := range []int{9 << 20, 0, 1} {
			data := noise(1, size)
			must(t, b.Put(ctx, key, data))
			clear(data)
			if got, err := b.Get(ctx, key); err != nil || !bytes.Equal(got, noise(1, size)) {
				t.Fatalf("%s: got %d bytes of %d: %v", key, len(got), size, err)
			}
		}
		wantKeys(t, b, "", key)
		must(t, b.Delete(ctx, key))
		must(t, b.Delete(ctx, key))
		if _, err := b.Get(ctx, key); !errors.Is(err, bucket.ErrNotFound) {
			t.Errorf("%s, deleted: %v", key, err)
		}
	}
}

func conformRanges(t *testing.T, b bucket.Bucket) {
	ctx, data := t.Context(), noise(2, 5<<20)
	size := int64(len(data))
	must(t, b.Put(ctx, "pack", data))
	for _, r := range [][2]int64{{0, 1}, {0, size}, {size - 1, 1}, {4<<20 - 10, 20}} {
		if got, err := b.GetRange(ctx, "pack", r[0], r[1]); err != nil || !bytes.Equal(got, data[r[0]:r[0]+r[1]]) {
			t.Errorf("range %v: %d bytes, %v", r, len(got), err)
		}
	}
	for _, r := range [][2]int64{{0, size + 1}, {size - 1, 2}, {size, 1}, {2 * size, 1}} {
		if _, err := b.GetRange(ctx, "pack", r[0], r[1]); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("range %v, past the end: %v", r, err)
		}
	}
	if _, err := b.GetRange(ctx, "missing", 0, 1); !errors.Is(err, bucket.ErrNotFound) {
		t.Errorf("a range of a missing object: %v", err)
	}
}

func conformLists(t *testing.T, b bucket.Bucket) {
	wantKeys(t, b, "a/")
	keys := []string{"a-b/x", "a/b-c", "a/b/c", "a/b0", "ab"}
	for _, key := range keys {
		must(t, b.Put(t.Context(), key, []byte(key)))
	}
	wantKeys(t, b, "", keys...)
	wantKeys(t, b, "a/", keys[1:4]...)
	wantKeys(t, b, "ab/")
	list, err := b.List(t.Context(), "a/b/")
	if err != nil || len(list) != 1 || list[0].Size != 5 || time.Since(list[0].Modified).Abs() > time.Hour {
		t.Errorf("got %v, %v", list, err)
	}
}

// conformPages lists three of S3's pages, whose ends fall within folders.
func conformPages(t *testing.T, b bucket.Bucket) {
	wantKeys(t, b, "many/", putMany(t, b)...)
}

func putMany(t *testing.T, b bucket.Bucket) (keys []string) {
	var group errgroup.Group
	group.SetLimit(16)
	for i := range 2100 {
		key := fmt.Sprintf("many/%d/%04d", i/700, i)
		keys = append(keys, key)
		group.Go(func() error { return b.Put(t.Context(), key, nil) })
	}
	must(t, group.Wait())
	return keys
}

// conformReplacement reads an object while it is replaced, and while its neighbours and their folder come and go.
func conformReplacement(t *testing.T, b bucket.Bucket) {
	ctx, versions := t.Context(), [][]byte{noise(3, 100_000), noise(4, 100_000)}
	must(t, b.Put(ctx, "a/key", versions[0]))
	var group errgroup.Group
	for worker := range 4 {
		group.Go(func() error {
			neighbour := fmt.Sprintf("a/b/%d", worker)
			for range 10 {
				err := errors.Join(b.Put(ctx, "a/key", versions[worker%2]), b.Put(ctx, neighbour, nil), b.Delete(ctx, neighbour))
				got, getErr := b.Get(ctx, "a/key")
				if err != nil || getErr != nil || !bytes.Equal(got, versions[0]) && !bytes.Equal(got, versions[1]) {
					return errors.Join(fmt.Errorf("read %d bytes", len(got)), err, getErr)
				}
			}
			return nil
		})
	}
	must(t, group.Wait())
	wantKeys(t, b, "a/", "a/key")
}
