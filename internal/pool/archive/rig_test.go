package archive

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"testing"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	chunkSize = 4 << 10
	poolID    = "pool"
)

// nodes stands for the copies on a pool's nodes.
type nodes map[image.Digest][]byte

// chunk returns the content that a number stands for. That of 0 is zeros.
func chunk(number int) []byte {
	plain := make([]byte, chunkSize)
	if number != 0 {
		_, _ = rand.NewChaCha8([32]byte{byte(number), byte(number >> 8), byte(number >> 16)}).Read(plain[:100])
	}
	return plain
}

func span(from, to int) (numbers []int) {
	for n := from; n < to; n++ {
		numbers = append(numbers, n)
	}
	return numbers
}

// add makes an image of the chunks with these numbers.
func (n nodes) add(t *testing.T, origin string, numbers []int) pool.StoredImage {
	t.Helper()
	builder, err := image.NewBuilder(chunkSize, func(_ context.Context, digest image.Digest, stored []byte) error {
		n[digest] = stored
		return nil
	})
	ok(t, err)
	for index, number := range numbers {
		if digest, stored := image.Encode(chunk(number)); !digest.IsZero() {
			n[digest] = stored
			ok(t, builder.Add(t.Context(), int64(index), digest))
		}
	}
	img := pool.StoredImage{Origin: origin, Namespace: "ns", Name: origin, VirtualBytes: int64(len(numbers)) * chunkSize}
	img.Digest, err = builder.Finish(t.Context(), img.VirtualBytes)
	ok(t, err)
	return img
}

func (n nodes) source() Source {
	stored := func(_ context.Context, digest image.Digest) ([]byte, error) {
		if n[digest] == nil {
			return nil, fs.ErrNotExist
		}
		return n[digest], nil
	}
	return Source{Stored: stored, Page: func(_ context.Context, digest image.Digest) ([]byte, error) { return image.Decode(digest, n[digest]) }}
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// open returns an archive whose packs hold about ten chunks.
func open(b bucket.Bucket) *Archive {
	a := Open(b, poolID)
	a.packSize = 1300
	return a
}

// check reads an image with an archive that has cached nothing.
func check(ctx context.Context, b bucket.Bucket, origin string, numbers []int) error {
	got := make([]byte, len(numbers)*chunkSize)
	err := open(b).ReadImage(ctx, origin, func(index int64, digest image.Digest, stored []byte) error {
		plain, err := image.Decode(digest, stored)
		copy(got[index*chunkSize:], plain)
		return err
	})
	for index, number := range numbers {
		if err == nil && !bytes.Equal(got[index*chunkSize:][:chunkSize], chunk(number)) {
			err = fmt.Errorf("image %s has wrong bytes in chunk %d", origin, index)
		}
	}
	return err
}

// tidy collects and repacks until nothing is left to do.
func tidy(t *testing.T, b bucket.Bucket, n nodes, deleted func(string) bool) Collection {
	t.Helper()
	for range 5 {
		a := open(b)
		c, err := a.Collect(t.Context(), deleted)
		if ok(t, err); len(c.Damaged) > 0 {
			t.Fatalf("these are damaged: %+v", c.Damaged)
		}
		if len(c.Repack) == 0 {
			return c
		}
		for _, img := range c.Repack {
			ok(t, a.NewUpload(img, n.source()).Run(t.Context()))
		}
	}
	t.Fatal("the repacking does not end")
	return Collection{}
}

func keysBelow(t *testing.T, b bucket.Bucket, folder string) (keys []string, size int64) {
	t.Helper()
	objects, err := b.List(t.Context(), poolID+"/"+folder)
	ok(t, err)
	for _, object := range objects {
		keys, size = append(keys, object.Key), size+object.Size
	}
	return keys, size
}

// hooked is a bucket that has a function carry out each request, and lets another change what is read.
type hooked struct {
	*bucket.Memory
	around func(method, key string, request func() error) error
	garble func(data []byte)
}

func (h hooked) do(method, key string, request func() error) error {
	if h.around == nil {
		return request()
	}
	return h.around(method, key, request)
}

func (h hooked) read(key string, get func() ([]byte, error)) (data []byte, err error) {
	if err = h.do("GET", key, func() (err error) { data, err = get(); return err }); err != nil {
		return nil, err
	}
	if h.garble != nil {
		h.garble(data)
	}
	return data, nil
}

func (h hooked) Get(ctx context.Context, key string) ([]byte, error) {
	return h.read(key, func() ([]byte, error) { return h.Memory.Get(ctx, key) })
}

func (h hooked) GetRange(ctx context.Context, key string, offset, length int64) ([]byte, error) {
	return h.read(key, func() ([]byte, error) { return h.Memory.GetRange(ctx, key, offset, length) })
}

func (h hooked) Put(ctx context.Context, key string, data []byte) error {
	data = bytes.Clone(data)
	return h.do("PUT", key, func() error { return h.Memory.Put(context.WithoutCancel(ctx), key, data) })
}

func (h hooked) Delete(ctx context.Context, key string) error {
	return h.do("DELETE", key, func() error { return h.Memory.Delete(context.WithoutCancel(ctx), key) })
}

func (h hooked) List(ctx context.Context, folder string) (objects []bucket.Object, err error) {
	err = h.do("LIST", folder, func() (err error) { objects, err = h.Memory.List(ctx, folder); return err })
	return objects, err
}
