package archive

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

func none(string) bool { return false }

func only(origins ...string) func(string) bool {
	return func(origin string) bool { return slices.Contains(origins, origin) }
}

func TestImageOfSeveralPagesIsReadInFewRequests(t *testing.T) {
	b, n := &bucket.Memory{}, nodes{}
	numbers := slices.Concat(span(1, 2500), []int{0, 0, 7, 7}, span(2500, 2600))
	img := n.add(t, "image", numbers)
	upload := Open(b, poolID).NewUpload(img, n.source())
	ok(t, upload.Run(t.Context()))
	if keys, _ := keysBelow(t, b, ""); len(keys) != 4 || upload.Percent() != 100 {
		t.Errorf("at %d%% the bucket has %q", upload.Percent(), keys)
	}

	var requests atomic.Int64
	counted := hooked{Memory: b, around: func(_, _ string, request func() error) error { requests.Add(1); return request() }}
	if ok(t, check(t.Context(), counted, "image", numbers)); requests.Load() > 25 {
		t.Errorf("reading took %d requests", requests.Load())
	}
	a := open(b)
	for digest := range n {
		_, err := a.Chunk(t.Context(), digest)
		ok(t, err)
	}
	if _, err := a.Chunk(t.Context(), image.Sum([]byte("other"))); !errors.Is(err, ErrNoChunk) {
		t.Errorf("a chunk of no image gives %v", err)
	}
	pools, err := Pools(t.Context(), b)
	if ok(t, err); len(pools) != 1 || pools[0].ID != poolID || pools[0].ChunkSize != chunkSize {
		t.Errorf("the pools are %+v", pools)
	}
	if err := a.Register(t.Context(), 2*chunkSize); err == nil {
		t.Error("the pool can change its chunk size")
	}
}

func TestSnapshotsShareTheirChunksAlsoAfterARepack(t *testing.T) {
	b, n, contents := &bucket.Memory{}, nodes{}, map[string][]int{"base": span(1, 200)}
	ok(t, open(b).NewUpload(n.add(t, "base", contents["base"]), n.source()).Run(t.Context()))
	_, alone := keysBelow(t, b, packsFolder)
	for i := range 12 {
		origin, numbers := fmt.Sprint("snapshot-", i), span(1, 200)
		for j := 0; j < len(numbers); j += 3 {
			numbers[j] = 0
		}
		numbers[1], contents[origin] = 1000+i, numbers
		ok(t, open(b).NewUpload(n.add(t, origin, numbers), n.source()).Run(t.Context()))
	}
	const manifest = 200*32 + 300 // and the one chunk of its own
	if _, all := keysBelow(t, b, packsFolder); all > alone+12*manifest {
		t.Errorf("the base takes %d bytes, and %d with its snapshots", alone, all)
	}
	_, before := keysBelow(t, b, packsFolder)
	reader := open(b) // which knows the generations from before
	_, err := reader.Images(t.Context())
	ok(t, err)

	c := tidy(t, b, n, only("base"))
	keys, size := keysBelow(t, b, "")
	if _, after := keysBelow(t, b, packsFolder); before-after < alone/3 || c.Contents != (pool.BucketContents{Images: 12, Objects: int64(len(keys)), Bytes: size}) {
		t.Errorf("the packs went from %d to %d bytes, and %d objects of %d bytes are described as %+v", before, after, len(keys), size, c.Contents)
	}
	delete(contents, "base")
	for origin, numbers := range contents {
		ok(t, check(t.Context(), b, origin, numbers))
	}
	_, err = reader.Chunk(t.Context(), image.Sum(chunk(3)))
	ok(t, err)
}

// An upload and then a deletion fail at each of their requests in turn, with or without its taking effect.
func TestWorkCanStopAtAnyRequest(t *testing.T) {
	errStopped, kept := errors.New("stopped"), slices.Concat(span(15, 35), span(50, 70))
	for stopAt, finished := int64(0), false; !finished; stopAt++ {
		b, n := &bucket.Memory{}, nodes{}
		ok(t, open(b).NewUpload(n.add(t, "doomed", span(1, 40)), n.source()).Run(t.Context()))
		var requests atomic.Int64
		a := open(hooked{Memory: b, around: func(_, _ string, request func() error) error {
			if at := requests.Add(1) - 1; at < stopAt/2 {
				return request()
			} else if at == stopAt/2 && stopAt%2 == 1 {
				_ = request()
			}
			return errStopped
		}})
		img := n.add(t, "kept", kept)
		err := a.NewUpload(img, n.source()).Run(t.Context())
		if err == nil {
			_, err = a.Collect(t.Context(), only("doomed"))
		}
		if finished = err == nil; !finished && !errors.Is(err, errStopped) {
			t.Fatal(err)
		}

		images, err := open(b).Images(t.Context())
		ok(t, err)
		for _, listed := range images {
			ok(t, check(t.Context(), b, listed.Origin, map[string][]int{"doomed": span(1, 40), "kept": kept}[listed.Origin]))
		}
		if !slices.Contains(images, img) {
			ok(t, open(b).NewUpload(img, n.source()).Run(t.Context()))
		}
		tidy(t, b, n, only("doomed"))
		ok(t, check(t.Context(), b, "kept", kept))
		if _, size := keysBelow(t, b, packsFolder); size > 8000 {
			t.Errorf("after a stop at %d, the packs have %d bytes", stopAt, size)
		}
		tidy(t, b, n, only("doomed", "kept"))
		if keys, _ := keysBelow(t, b, ""); len(keys) > 0 {
			t.Fatalf("after a stop at %d, these are left: %q", stopAt, keys)
		}
	}
}

func TestUploadKeepsItsPacksForItsNextAttempt(t *testing.T) {
	b, n := &bucket.Memory{}, nodes{}
	var puts atomic.Int64
	upload := open(hooked{Memory: b, around: func(method, key string, request func() error) error {
		if method == "PUT" && strings.Contains(key, packsFolder) && puts.Add(1)%3 == 0 {
			return errors.New("refused")
		}
		return request()
	}}).NewUpload(n.add(t, "image", span(1, 100)), n.source())
	for attempts := 1; upload.Run(t.Context()) != nil; attempts++ {
		if attempts > 10 {
			t.Fatalf("it stays at %d%%", upload.Percent())
		}
	}
	tidy(t, b, n, none)
	ok(t, check(t.Context(), b, "image", span(1, 100)))
}

func TestChangedBytesAreNeverPassedOn(t *testing.T) {
	b, n, numbers := &bucket.Memory{}, nodes{}, span(1, 60)
	ok(t, open(b).NewUpload(n.add(t, "image", numbers), n.source()).Run(t.Context()))
	var mu sync.Mutex
	random, whole := rand.New(rand.NewPCG(1, 1)), 0
	garbled := hooked{Memory: b, garble: func(data []byte) {
		mu.Lock()
		defer mu.Unlock()
		if random.IntN(3) == 0 && len(data) > 0 {
			data[random.IntN(len(data))] ^= 1 << random.IntN(8)
		}
	}}
	for range 100 {
		if err := check(t.Context(), garbled, "image", numbers); err == nil {
			whole++
		} else if strings.Contains(err.Error(), "wrong bytes") {
			t.Fatal(err)
		}
		_, _ = open(garbled).Collect(t.Context(), none) // it may fail, and must delete nothing
	}
	if ok(t, check(t.Context(), b, "image", numbers)); whole < 50 {
		t.Errorf("only %d readings got through", whole)
	}
}

func TestNoPackGoesWhileAnObjectIsNotUnderstood(t *testing.T) {
	for name, c := range map[string]struct {
		key     func(index string) string
		content string
	}{
		"a damaged index": {func(index string) string { return index }, "{"},
		"a later index":   {func(index string) string { return index }, `{"format": 2}`},
		"another kind":    {func(index string) string { return index + "2" }, "?"},
	} {
		b, n := &bucket.Memory{}, nodes{}
		for _, origin := range []string{"doomed", "kept"} {
			ok(t, open(b).NewUpload(n.add(t, origin, span(1, 40)), n.source()).Run(t.Context()))
		}
		ok(t, open(b).NewUpload(n.add(t, "other", span(100, 140)), n.source()).Run(t.Context()))
		keys, _ := keysBelow(t, b, imagesFolder+"kept/")
		ok(t, b.Put(t.Context(), c.key(keys[1]), []byte(c.content)))
		before, _ := keysBelow(t, b, packsFolder)
		_, err := open(b).Collect(t.Context(), only("doomed", "other"))
		if after, _ := keysBelow(t, b, packsFolder); !slices.Equal(after, before) || !strings.Contains(fmt.Sprint(err), keys[1]) {
			t.Errorf("with %s, %d of %d packs are left, and the error is %v", name, len(after), len(before), err)
		}
	}
}
