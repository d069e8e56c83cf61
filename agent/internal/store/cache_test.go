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
	"github.com/paceline-io/paceline/internal/nodecache/slots"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// hookedFS lets a test delay or fail the writes to files that are opened.
type hookedFS struct {
	disk.FS
	beforeWrite func() error
}

func (h *hookedFS) Open(name string) (disk.File, error) {
	file, err := h.FS.Open(name)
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

const slotSize = 8 << 10

// cacheRig names chunks by numbers.
type cacheRig struct {
	*Cache
	t     *testing.T
	files *hookedFS
}

func numberedContent(n int) []byte {
	return bytes.Repeat([]byte{1, byte(n), byte(n >> 8), 2}, slotSize/4)
}

func numberedDigest(n int) image.Digest { return image.Sum(numberedContent(n)) }

func openCache(t *testing.T, files *hookedFS, policy string, chunks int, ttl time.Duration) cacheRig {
	cache := OpenCache(files, "cache")
	ok(t, errors.Join(cache.SetPolicy(policy, ttl), cache.SetChunkSize(slotSize), cache.Resize(int64(chunks)*slotSize)))
	return cacheRig{cache, t, files}
}

// underEachPolicy runs a test in virtual time, on an empty cache with room for so many chunks.
func underEachPolicy(t *testing.T, chunks int, ttl time.Duration, test func(*testing.T, cacheRig)) {
	for _, policy := range evict.Policies() {
		t.Run(string(policy), func(t *testing.T) {
			testenv.InVirtualTime(t, func(t *testing.T) {
				test(t, openCache(t, &hookedFS{disk.NewMemory(), proceed}, string(policy), chunks, ttl))
			})
		})
	}
}

func (r cacheRig) put(n int) error {
	_, err := r.Put(numberedDigest(n), numberedContent(n))
	return err
}

func (r cacheRig) fill(chunks int) {
	r.t.Helper()
	for n := range chunks {
		ok(r.t, r.put(n))
	}
}

// get reads a part of a chunk that starts and ends within blocks, after loading it if need be, as a fetcher does.
func (r cacheRig) get(n int) bool {
	const off = 1001
	got := make([]byte, 5000)
	if !r.Read(numberedDigest(n), slotSize, got, off, true) {
		whole, hit := r.Load(numberedDigest(n))
		if !hit {
			return false
		}
		copy(got, whole.Bytes[off:])
	}
	if !bytes.Equal(got, numberedContent(n)[off:][:len(got)]) {
		r.t.Errorf("chunk %d has the wrong content", n)
	}
	return true
}

func (r cacheRig) expect(n int, want bool) {
	r.t.Helper()
	if got := r.get(n); got != want {
		r.t.Fatalf("chunk %d: hit %v, want %v", n, got, want)
	}
}

// count checks that the files hold exactly the cache's chunks and that no slot is lost, and returns their number.
func (r cacheRig) count() (chunks int) {
	r.t.Helper()
	files := r.Cache.files
	ok(r.t, files.Scan(func(digest image.Digest, chunk slots.Chunk) {
		if chunks++; r.chunks[digest] == nil || r.chunks[digest].Chunk != chunk {
			r.t.Errorf("slot %d holds a chunk that the cache does not expect there", chunk.Ref.Slot())
		}
	}))
	data, err := r.files.Open("cache/" + slots.DataName)
	ok(r.t, err)
	defer data.Close()
	usage, err := data.Usage()
	ok(r.t, err)
	if int64(chunks)*slotSize != r.Bytes() || usage > r.Bytes() || chunks+len(files.unused) != files.end {
		r.t.Errorf("%d chunks take %d bytes and count as %d; %d of %d slots are free", chunks, usage, r.Bytes(), len(files.unused), files.end)
	}
	return chunks
}

func (r cacheRig) holds(want int) {
	r.t.Helper()
	if got := r.count(); got != want {
		r.t.Fatalf("the cache holds %d chunks, want %d", got, want)
	}
}

// edit changes one of the cache's files in place.
func (r cacheRig) edit(name string, change func(disk.File) error) {
	r.t.Helper()
	file, err := r.files.Open("cache/" + name)
	ok(r.t, err)
	ok(r.t, errors.Join(change(file), file.Close()))
}

func overwrite(p []byte, off int64) func(disk.File) error {
	return func(file disk.File) error {
		_, err := file.WriteAt(p, off)
		return err
	}
}

func TestCacheKeepsWhatIsUsedAndSoundThroughARestart(t *testing.T) {
	r := openCache(t, &hookedFS{disk.NewMemory(), proceed}, "LRU", 2, 0)
	for n := range 3 {
		r.get(0)
		ok(t, r.put(n))
	}
	torn, _ := r.Find(numberedDigest(2))
	r.edit(slots.DataName, overwrite([]byte("torn"), int64(torn.Ref.Slot()+1)*slotSize-4))
	r.Close()

	r = openCache(t, r.files, "LRU", 2, 0)
	if _, found := r.Find(numberedDigest(0)); found {
		t.Error("a chunk from before the restart is offered unverified")
	}
	for n, want := range []bool{true, false, false} {
		r.expect(n, want)
	}
	if _, found := r.Find(numberedDigest(0)); !found {
		t.Error("a chunk that was loaded is not offered")
	}
	r.holds(1)
}

func TestCacheReturnsNoWrongByteAfterAPowerCut(t *testing.T) {
	hits := 0
	for seed := range uint64(50) {
		memory := disk.NewMemory()
		r := openCache(t, &hookedFS{memory, proceed}, "LRU", 4, 0)
		r.fill(4)
		r.edit(slots.IndexName, disk.File.Sync)
		r.edit(slots.DataName, disk.File.Sync)
		ok(t, memory.SyncDir("cache"))
		ok(t, errors.Join(r.put(4), r.put(5), r.Remove(numberedDigest(2))))
		memory.Crash(seed)

		r = openCache(t, r.files, "LRU", 4, 0)
		for n := range 6 {
			if r.get(n) {
				hits++
			}
		}
		r.count()
	}
	if hits == 0 {
		t.Error("no chunk ever survived")
	}
}

func TestCacheKeepsNewChunksThatThePolicyWouldNot(t *testing.T) {
	const size, recent = 200, 20
	for _, keep := range []int64{0, recent} {
		testenv.InVirtualTime(t, func(t *testing.T) {
			r := openCache(t, &hookedFS{disk.NewMemory(), proceed}, "WTinyLFU", size, 0)
			ok(t, r.KeepRecent(keep*slotSize))
			r.fill(size)
			for range 3 {
				time.Sleep(time.Minute)
				for n := range size {
					r.get(n)
				}
			}
			for n := range recent {
				ok(t, r.put(size+n))
			}
			r.expect(size, keep > 0)
			if held := r.count(); held > size {
				t.Errorf("the cache holds %d chunks", held)
			}
		})
	}
}

func TestCacheNeverTouchesPlacedCopies(t *testing.T) {
	underEachPolicy(t, 4, time.Hour, func(t *testing.T, r cacheRig) {
		const placed = 10
		s := open(t, r.files)
		for n := range placed {
			ok(t, s.Put(image.Encode(numberedContent(n))))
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
			digest, want := image.Encode(numberedContent(n))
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
		ok(t, r.Sweep())
		r.holds(chunks - sweepLimit)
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

func TestRecentChunksExpireToo(t *testing.T) {
	underEachPolicy(t, 4, time.Hour, func(t *testing.T, r cacheRig) {
		ok(t, r.KeepRecent(2*slotSize))
		r.fill(8)
		time.Sleep(2 * time.Hour)
		ok(t, r.Sweep())
		r.holds(0)
	})
}

func TestCacheOutlivesItsFiles(t *testing.T) {
	for name, damage := range map[string]func(cacheRig){
		"no folder":     func(r cacheRig) { ok(r.t, r.files.RemoveAll("cache")) },
		"no data":       func(r cacheRig) { ok(r.t, r.files.Remove("cache/"+slots.DataName)) },
		"a cut index":   func(r cacheRig) { r.edit(slots.IndexName, func(f disk.File) error { return f.Truncate(0) }) },
		"another label": func(r cacheRig) { r.edit(slots.IndexName, overwrite([]byte{9}, 8)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := openCache(t, &hookedFS{disk.NewMemory(), proceed}, "", 4, 0)
			r.fill(4)
			_, replaced, err := r.Share()
			ok(t, errors.Join(err, r.Sweep()))
			r.holds(4)
			damage(r)
			r.get(0)
			ok(t, r.Sweep())
			select {
			case <-replaced:
			default:
				t.Error("readers of the old files are not told")
			}
			r.holds(0)
			ok(t, r.put(2))
			r.expect(2, true)
		})
	}
}

func TestCacheReplacesTheFilesOfAnEarlierRelease(t *testing.T) {
	files := &hookedFS{disk.NewMemory(), proceed}
	old := folder{files, "cache"}
	digest, stored := image.Encode(numberedContent(0))
	ok(t, old.write(old.name(digest), stored))
	openCache(t, files, "", 4, 0).holds(0)
	if entries, err := files.ReadDir("cache"); err != nil || len(entries) != 2 {
		t.Errorf("the folder holds %v (%v)", entries, err)
	}
}

func TestCacheOnAFullDisk(t *testing.T) {
	underEachPolicy(t, 3, 0, func(t *testing.T, r cacheRig) {
		r.fill(2)
		for failing := range 2 { // the record, then the data
			writes := 0
			r.files.beforeWrite = func() error {
				if writes++; writes > failing {
					return syscall.ENOSPC
				}
				return nil
			}
			if kept, err := r.Put(numberedDigest(2), numberedContent(2)); kept || !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("Put gives %v, %v", kept, err)
			}
			r.expect(2, false)
			r.expect(0, true)
		}
		r.files.beforeWrite = proceed
		ok(t, r.put(2))
		r.expect(2, true)
		r.holds(3)
	})
}

func TestCacheOfNoSizeWritesNothing(t *testing.T) {
	underEachPolicy(t, 0, 0, func(_ *testing.T, r cacheRig) {
		r.files.beforeWrite = func() error { return errors.New("a write") }
		r.fill(1)
		r.holds(0)
	})
}

func pause() error {
	time.Sleep(time.Second)
	return nil
}

func TestChunkRemovedWhileItIsWrittenStaysOut(t *testing.T) {
	underEachPolicy(t, 1, 0, func(t *testing.T, r cacheRig) {
		r.files.beforeWrite = pause
		var wg sync.WaitGroup
		wg.Go(func() { ok(t, r.put(0)) })
		synctest.Wait()
		r.expect(0, false)
		ok(t, r.Remove(numberedDigest(0)))
		wg.Wait()
		r.holds(0)
	})
}

func TestCacheAccountsForEverySlotUnderLoad(t *testing.T) {
	underEachPolicy(t, 4, 20*time.Second, func(t *testing.T, r cacheRig) {
		r.files.beforeWrite = pause
		ok(t, r.KeepRecent(slotSize))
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
