package store

import (
	"bytes"
	"errors"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/agent/internal/evict"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// hookedFS lets a test delay or fail writes and deletions.
type hookedFS struct {
	disk.FS
	beforeWrite, beforeRemove func() error
}

func (h *hookedFS) Remove(name string) error {
	if err := h.beforeRemove(); err != nil {
		return err
	}
	return h.FS.Remove(name)
}

func (h *hookedFS) Create(name string) (disk.File, error) {
	file, err := h.FS.Create(name)
	return hookedFile{file, h}, err
}

type hookedFile struct {
	disk.File
	fs *hookedFS
}

func (f hookedFile) WriteAt(p []byte, off int64) (int, error) {
	if err := f.fs.beforeWrite(); err != nil {
		return 0, err
	}
	return f.File.WriteAt(p, off)
}

func proceed() error { return nil }

// cacheRig names chunks by numbers. All have one size.
type cacheRig struct {
	*Cache
	t     *testing.T
	files *hookedFS
}

// readable has the stored forms of the first numbered chunks. Compression is slow under the race detector, so the
// others borrow one, and serve only to be evicted.
var readable = sync.OnceValue(func() (stored [10][]byte) {
	for n := range stored {
		_, stored[n] = image.Encode(numberedContent(n))
	}
	return stored
})

func numberedContent(n int) []byte { return []byte{1, byte(n), byte(n >> 8)} }

func numberedDigest(n int) image.Digest { return image.Sum(numberedContent(n)) }

func numberedChunk(n int) (image.Digest, []byte) {
	return numberedDigest(n), readable()[n%len(readable())]
}

// underEachPolicy runs a test in virtual time, on an empty cache with room for so many chunks.
func underEachPolicy(t *testing.T, chunks int, ttl time.Duration, test func(*testing.T, cacheRig)) {
	_, stored := numberedChunk(0)
	for _, policy := range evict.Policies() {
		t.Run(string(policy), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				files := &hookedFS{disk.NewMemory(), proceed, proceed}
				cache, err := OpenCache(files, "cache")
				ok(t, err)
				ok(t, errors.Join(cache.SetPolicy(string(policy), ttl), cache.Resize(int64(chunks*len(stored)))))
				test(t, cacheRig{cache, t, files})
			})
		})
	}
}

func (r cacheRig) put(n int) error { return r.Put(numberedChunk(n)) }

func (r cacheRig) fill(chunks int) {
	r.t.Helper()
	for n := range chunks {
		ok(r.t, r.put(n))
	}
}

func (r cacheRig) get(n int) bool {
	digest, want := numberedChunk(n)
	got, hit := r.Get(digest)
	if hit && !bytes.Equal(got, want) {
		r.t.Errorf("chunk %d has the wrong content", n)
	}
	return hit
}

func (r cacheRig) expect(n int, want bool) {
	r.t.Helper()
	if got := r.get(n); got != want {
		r.t.Fatalf("chunk %d: hit %v, want %v", n, got, want)
	}
}

// count checks that the files are exactly the chunks in the index, and returns their number.
func (r cacheRig) count() (files int) {
	r.t.Helper()
	var sum int64
	ok(r.t, r.folder.walk(func(digest image.Digest, size int64) {
		files, sum = files+1, sum+size
		if !r.index.Has(digest) {
			r.t.Errorf("%s is on the disk and not in the index", digest)
		}
	}, func(name string) { r.t.Errorf("%s is a stray file", name) }))
	if sum != r.index.Bytes() || len(r.claimed)+len(r.undeleted) != 0 {
		r.t.Errorf("%d bytes on the disk and %d in the index; %d claimed, %d undeleted", sum, r.index.Bytes(), len(r.claimed), len(r.undeleted))
	}
	return files
}

func (r cacheRig) holds(want int) {
	r.t.Helper()
	if got := r.count(); got != want {
		r.t.Fatalf("the cache holds %d chunks, want %d", got, want)
	}
}

func TestCacheKeepsTheRecentWithinItsSize(t *testing.T) {
	files := disk.NewMemory()
	cache, err := OpenCache(files, "cache")
	ok(t, err)
	ok(t, cache.SetPolicy("LRU", 0))
	var digests [3]image.Digest
	for i := range digests {
		digest, stored := chunk(byte(i))
		ok(t, cache.Resize(2*int64(len(stored))))
		cache.Get(digests[0])
		digests[i] = digest
		ok(t, cache.Put(digest, stored))
	}
	ok(t, disk.WriteFile(files, cache.folder.name(digests[2]), []byte("torn")))

	cache, err = OpenCache(files, "cache")
	ok(t, err)
	for i, want := range []bool{true, false, false} {
		_, got := cache.Get(digests[i])
		if _, err := files.Stat(cache.folder.name(digests[i])); got != want || (err == nil) != want {
			t.Errorf("chunk %d: cached %v, file %v; want only the one that was used and is sound", i, got, err)
		}
	}
}

func TestCacheNeverTouchesPlacedCopies(t *testing.T) {
	underEachPolicy(t, 4, time.Hour, func(t *testing.T, r cacheRig) {
		const placed = 10
		s := open(t, r.files)
		for n := range placed {
			ok(t, s.Put(numberedChunk(n)))
		}
		r.fill(2 * placed)
		r.holds(4)
		time.Sleep(2 * time.Hour)
		ok(t, r.Sweep())
		r.holds(0)
		r.fill(4)
		ok(t, errors.Join(r.Remove(numberedDigest(0)), r.Remove(numberedDigest(placed-1)), r.Resize(0)))
		r.holds(0)

		for n := range placed {
			digest, want := numberedChunk(n)
			if got, err := s.folder.read(digest); err != nil || !bytes.Equal(got, want) {
				t.Errorf("placed copy %d: %v", n, err)
			}
		}
	})
}

func TestCacheExpiresWhatGoesUnused(t *testing.T) {
	const chunks = sweepLimit + 13
	underEachPolicy(t, chunks, time.Hour, func(t *testing.T, r cacheRig) {
		r.fill(chunks)
		time.Sleep(59 * time.Minute)
		ok(t, r.Sweep())
		r.expect(0, true)
		r.Touch(numberedDigest(1))
		r.holds(chunks)

		time.Sleep(10 * time.Minute)
		r.expect(2, false)
		r.holds(chunks - 1)
		ok(t, r.Sweep())
		r.holds(chunks - 1 - sweepLimit)
		ok(t, r.Sweep())
		r.holds(2)
		r.expect(0, true)
		r.expect(1, true)
	})
}

func TestCacheChangesItsPolicyLive(t *testing.T) {
	underEachPolicy(t, 10, time.Hour, func(t *testing.T, r cacheRig) {
		r.fill(10)
		for _, policy := range []string{"LFU", "WTinyLFU", "LRU", ""} {
			ok(t, r.SetPolicy(policy, 0))
		}
		for cause, err := range map[string]error{`"ARC"`: r.SetPolicy("ARC", time.Second), "-1s": r.SetPolicy("LRU", -time.Second)} {
			if err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("%s gives %v", cause, err)
			}
		}
		time.Sleep(1000 * time.Hour)
		ok(t, r.Sweep())
		r.holds(10)

		r.expect(0, true)
		ok(t, errors.Join(r.SetPolicy("LFU", time.Hour), r.Sweep()))
		r.holds(1)
	})
}

func TestCacheOutlivesItsFiles(t *testing.T) {
	underEachPolicy(t, 4, 0, func(t *testing.T, r cacheRig) {
		r.fill(4)
		ok(t, r.files.Remove(r.folder.name(numberedDigest(0))))
		r.expect(0, false)
		r.holds(3)

		ok(t, r.files.RemoveAll("cache"))
		r.expect(1, false)
		ok(t, errors.Join(r.put(2), r.Remove(numberedDigest(3))))
		r.expect(2, true)
		r.holds(1)

		ok(t, errors.Join(r.files.RemoveAll("cache"), r.Resize(0)))
		r.holds(0)
	})
}

func TestCacheOnAFullDisk(t *testing.T) {
	underEachPolicy(t, 2, 0, func(t *testing.T, r cacheRig) {
		r.fill(2)
		r.files.beforeWrite = func() error { return syscall.ENOSPC }
		for _, n := range []int{2, 1} { // a new chunk, and one whose file is thereby lost
			if err := r.put(n); !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("Put gives %v", err)
			}
		}
		r.holds(1)
		r.expect(0, true)

		r.files.beforeWrite = proceed
		ok(t, r.put(2))
		r.expect(2, true)
	})
}

func TestCacheOfNoSizeWritesNothing(t *testing.T) {
	underEachPolicy(t, 0, 0, func(_ *testing.T, r cacheRig) {
		r.files.beforeWrite = func() error { return errors.New("a write") }
		r.fill(1)
		r.holds(0)
	})
}

func TestCacheTriesAFailedDeletionAgain(t *testing.T) {
	underEachPolicy(t, 4, 0, func(t *testing.T, r cacheRig) {
		r.fill(4)
		r.files.beforeRemove = func() error { return syscall.EIO }
		for _, err := range []error{r.Remove(numberedDigest(0)), r.Remove(numberedDigest(1)), r.Sweep()} {
			if !errors.Is(err, syscall.EIO) {
				t.Fatalf("a failed deletion gives %v", err)
			}
		}
		r.files.beforeRemove = proceed
		ok(t, errors.Join(r.put(0), r.Sweep()))
		r.holds(3)
		r.expect(0, true)
	})
}

func pause() error {
	time.Sleep(time.Second)
	return nil
}

func TestCacheDeletionSparesAConcurrentPut(t *testing.T) {
	underEachPolicy(t, 2, 0, func(t *testing.T, r cacheRig) {
		r.fill(2)
		r.files.beforeRemove = pause
		var wg sync.WaitGroup
		wg.Go(func() { ok(t, r.Resize(0)) })
		synctest.Wait() // one deletion is under way, and the other has yet to start
		ok(t, r.Resize(1<<20))
		for n := range 2 {
			wg.Go(func() { ok(t, r.put(n)) })
		}
		wg.Wait()
		r.holds(2)
	})
}

func TestCacheGetSparesAFileThatIsBeingWritten(t *testing.T) {
	underEachPolicy(t, 1, 0, func(t *testing.T, r cacheRig) {
		r.fill(1)
		r.files.beforeWrite = pause
		go func() { ok(t, r.put(0)) }()
		synctest.Wait()
		r.expect(0, true)
		r.holds(1)
	})
}

func TestCacheAccountsForEveryFileUnderLoad(t *testing.T) {
	underEachPolicy(t, 4, 20*time.Second, func(t *testing.T, r cacheRig) {
		r.files.beforeWrite, r.files.beforeRemove = pause, pause
		for round := range 20 {
			var wg sync.WaitGroup
			for worker := range 8 {
				wg.Go(func() {
					for step := range 10 {
						n := (round + worker*step) % 9
						ok(t, r.put(n))
						r.get((n + 1) % 9)
						r.Touch(numberedDigest(step))
						if step == worker {
							ok(t, errors.Join(r.Remove(numberedDigest(n)), r.Sweep()))
						}
					}
				})
			}
			wg.Wait()
			if held := r.count(); held > 4 {
				t.Fatalf("the cache holds %d chunks", held)
			}
		}
	})
}
