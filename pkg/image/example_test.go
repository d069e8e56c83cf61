package image_test

import (
	"context"
	"fmt"
	"log"

	"github.com/paceline-io/paceline/pkg/image"
)

// An image of 1 TiB with one chunk of data is kept in four chunks: that one and three pages.
func Example() {
	ctx := context.Background()
	store := map[image.Digest][]byte{}
	put := func(_ context.Context, d image.Digest, stored []byte) error {
		store[d] = stored
		return nil
	}
	get := func(_ context.Context, d image.Digest) ([]byte, error) { return image.Decode(d, store[d]) }
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}

	plain := make([]byte, 256<<10)
	copy(plain, "hello")
	digest, stored := image.Encode(plain)
	check(put(ctx, digest, stored))

	builder, err := image.NewBuilder(len(plain), put)
	check(err)
	check(builder.Add(ctx, 7, digest))
	root, err := builder.Finish(ctx, 1<<40)
	check(err)

	manifest, err := image.OpenManifest(ctx, root, get)
	check(err)
	zeros, err := manifest.ZeroRun(ctx, 0)
	check(err)
	found, err := manifest.Lookup(ctx, zeros)
	check(err)
	content, err := get(ctx, found)
	check(err)
	fmt.Printf("%d of %d chunks in: %s\n%d chunks stored\n", zeros, manifest.Chunks(), content[:5], len(store))
	// Output:
	// 7 of 4194304 chunks in: hello
	// 4 chunks stored
}
