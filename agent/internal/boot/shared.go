package boot

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

// collectInterval is how late the boot may learn of a read that the mounter has served. It is well within the time by
// which prefetches lead.
const collectInterval = 25 * time.Millisecond

// Mounter serves a volume's cached chunks without asking the agent.
type Mounter interface {
	// Watch has it note its next read of a chunk. It reports false if the volume has no mounter. The other methods
	// are called only for chunks that are watched.
	Watch(index int64) bool
	// Share lets it serve a chunk.
	Share(index int64, digest image.Digest)
	// ReadTime returns when it first read a watched chunk, if it has.
	ReadTime(index int64) (time.Time, bool)
}

// sharedChunks are the prefetched chunks that the mounter may serve, and that the boot has yet to count. Only hinted
// chunks are shared, since the read of a guess must lead to further guesses at once.
type sharedChunks struct {
	mounter Mounter
	added   wake.Signal
	// collecting is held from taking reads until they have been counted.
	collecting sync.Mutex

	mu     sync.Mutex
	hinted map[int64]bool
	early  []sharedChunk // they wait for a mounter
	unread []sharedChunk
}

type sharedChunk struct {
	index  int64
	digest image.Digest
	read   time.Time
}

func newSharedChunks(mounter Mounter) *sharedChunks {
	return &sharedChunks{mounter: mounter, added: wake.NewSignal(), hinted: map[int64]bool{}}
}

func (s *sharedChunks) noteHints(hints []prefetch.Hint) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, hint := range hints {
		s.hinted[hint.Chunk] = true
	}
}

// offer shares a chunk that has been prefetched, if it was hinted. The chunk is listed first, so that no read of it can
// be missed.
func (s *sharedChunks) offer(index int64, digest image.Digest) {
	s.mu.Lock()
	chunk := sharedChunk{index: index, digest: digest}
	watched := s.hinted[index] && s.mounter.Watch(index)
	if watched {
		s.unread = append(s.unread, chunk)
	} else if s.hinted[index] {
		s.early = append(s.early, chunk)
	}
	s.mu.Unlock()
	if watched {
		s.mounter.Share(index, digest)
		s.added.Send()
	}
}

// Mounted shares what was prefetched before the volume had a mounter.
func (b *Boot) Mounted() {
	b.shared.mu.Lock()
	early := b.shared.early
	b.shared.early = nil
	b.shared.mu.Unlock()
	for _, chunk := range early {
		b.shared.offer(chunk.index, chunk.digest)
	}
}

// take returns the chunks that have been read since the last call, in that order, and whether any are still unread.
func (s *sharedChunks) take() (read []sharedChunk, more bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unread = slices.DeleteFunc(s.unread, func(chunk sharedChunk) (ok bool) {
		if chunk.read, ok = s.mounter.ReadTime(chunk.index); ok {
			read = append(read, chunk)
		}
		return ok
	})
	slices.SortFunc(read, func(a, b sharedChunk) int { return a.read.Compare(b.read) })
	return read, len(s.unread) > 0
}

// followHits collects the mounter's reads until ctx ends.
func (b *Boot) followHits(ctx context.Context) {
	for {
		select {
		case <-b.shared.added:
		case <-ctx.Done():
			return
		}
		for more := true; more && wake.Sleep(ctx, collectInterval); {
			more = b.collectHits()
		}
	}
}

// collectHits counts the first reads that the mounter has served, and reports whether it may serve more.
func (b *Boot) collectHits() bool {
	b.shared.collecting.Lock()
	defer b.shared.collecting.Unlock()
	read, more := b.shared.take()
	now := time.Now()
	for _, chunk := range read {
		if b.firstRead(chunk.index) {
			ago := min(max(0, now.Sub(chunk.read)), now.Sub(b.began)) // the stamp is by a clock that may have been set
			b.noteActivity(chunk.index, now.Add(-ago))
			b.noteRead(chunk.index, ago)
			b.count(chunk.digest, now.Add(-ago), now.Add(-ago))
		}
	}
	return more
}
