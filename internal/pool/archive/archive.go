// Package archive is the format in which a pool keeps its images and profiles in a bucket. docs/object-store-format.md
// describes it. Any number of agents may read, upload and collect at once. They need no lock, clock or conditional write:
//
//   - No key of an image's objects is used twice, so a request that takes effect late can undo nothing.
//   - An upload writes its index, and then checks that none of its packs is retired or gone. Only then it writes its root.
//   - A collection retires packs for good, and then reads all indexes. It deletes only a retired pack that none names.
//
// So either the upload sees that a pack is retired, or the collection sees that it is needed.
package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	poolsFolder = "pools/"
	// These are below the pool's own folder.
	imagesFolder   = "images/"
	packsFolder    = "packs/"
	retiredFolder  = "retired/"
	profilesFolder = "profiles/"

	// requestsAtOnce bounds the requests of one call.
	requestsAtOnce = 16
	// cachedPages of entries take 22 MiB.
	cachedPages = 512
)

// Archive is one pool's part of a bucket. It is safe for concurrent use.
type Archive struct {
	bucket bucket.Bucket
	poolID string
	// packSize is the length at which a pack is closed.
	packSize int

	pages     *lru.Cache[image.Digest, []entry]
	pageReads sharedCalls[[]entry]
	listings  sharedCalls[*catalog]
	roots     objectCache[pool.StoredImage]
	indexes   objectCache[*index]

	mu     sync.Mutex
	latest *catalog
	recent []generation // in which chunks were last found, the latest first
}

// Open does no I/O.
func Open(b bucket.Bucket, poolID string) *Archive {
	pages, _ := lru.New[image.Digest, []entry](cachedPages) // it fails only for a size below 1
	return &Archive{bucket: b, poolID: poolID, packSize: 32 << 20, pages: pages}
}

func (a *Archive) key(folder, name string) string { return a.poolID + "/" + folder + name }

// list returns the objects of one of the pool's folders, or of a folder within it, with keys relative to the former.
func (a *Archive) list(ctx context.Context, folder, within string) ([]bucket.Object, error) {
	if err := checkPoolID(a.poolID); err != nil {
		return nil, err
	}
	objects, err := a.bucket.List(ctx, a.key(folder, within))
	for i := range objects {
		objects[i].Key = strings.TrimPrefix(objects[i].Key, a.key(folder, ""))
	}
	// Consoles and some servers show folders as objects.
	return slices.DeleteFunc(objects, func(o bucket.Object) bool { return o.Key == "" || strings.HasSuffix(o.Key, "/") }), err
}

func checkPoolID(id string) error {
	if id+"/" == poolsFolder {
		return fmt.Errorf("%q cannot name a pool in a bucket", id)
	}
	return pool.CheckName("a pool in a bucket", id)
}

// Pool is a pool that has used a bucket.
type Pool struct {
	ID        string    `json:"id"`
	ChunkSize int       `json:"chunkSize"`
	Since     time.Time `json:"since"`
}

// Register names the pool in the bucket's list of pools, unless it is there.
func (a *Archive) Register(ctx context.Context, chunkSize int) error {
	if err := checkPoolID(a.poolID); err != nil {
		return err
	}
	known, err := getRecord[Pool](ctx, a.bucket, poolsFolder+a.poolID)
	switch {
	case errors.Is(err, bucket.ErrNotFound) || errors.Is(err, image.ErrCorrupt):
		return putRecord(ctx, a.bucket, poolsFolder+a.poolID, Pool{ID: a.poolID, ChunkSize: chunkSize, Since: time.Now().UTC()})
	case err == nil && known.ChunkSize != chunkSize:
		if c, err := a.catalog(ctx); err != nil || len(c.generations) > 0 {
			return cmp.Or(err, fmt.Errorf("pool %s has chunks of %d bytes in the bucket, not of %d", a.poolID, known.ChunkSize, chunkSize))
		}
		known.ChunkSize = chunkSize
		return putRecord(ctx, a.bucket, poolsFolder+a.poolID, known)
	}
	return err
}

// Pools lists the pools that have used a bucket, oldest first.
func Pools(ctx context.Context, b bucket.Bucket) ([]Pool, error) {
	objects, err := b.List(ctx, poolsFolder)
	if err != nil {
		return nil, err
	}
	var pools []Pool
	for _, object := range objects {
		id := strings.TrimPrefix(object.Key, poolsFolder)
		if checkPoolID(id) != nil {
			continue
		}
		p, err := getRecord[Pool](ctx, b, object.Key)
		if err != nil {
			return nil, err
		}
		p.ID = id
		pools = append(pools, p)
	}
	slices.SortStableFunc(pools, func(a, b Pool) int { return a.Since.Compare(b.Since) })
	return pools, nil
}
