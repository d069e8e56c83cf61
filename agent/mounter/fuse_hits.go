package mounter

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/paceline-io/paceline/internal/base/bufpool"
	"github.com/paceline-io/paceline/internal/nodecache/chunkmap"
)

// maxBatch bounds the hits that are answered together. A guest with many reads in flight is then woken once for them all,
// and sends the next ones while the rest are served.
const maxBatch = 8

// hitBatch is the small hits that the reader has copied, and has yet to confirm and answer.
type hitBatch struct {
	reads chunkmap.Batch
	hits  []hit
	bytes int
}

type hit struct {
	unique uint64
	off    int64
	data   *bufpool.Buffer
}

// add reports whether it could copy a read's bytes from memory alone.
func (b *hitBatch) add(unique uint64, off int64, n int) bool {
	data := bufpool.Get(n)
	if !b.reads.Read(data.Bytes, off) {
		data.Release()
		return false
	}
	b.hits, b.bytes = append(b.hits, hit{unique, off, data}), b.bytes+n
	return true
}

// hasRoom reports whether there are hits that could wait for another.
func (b *hitBatch) hasRoom() bool {
	return len(b.hits) > 0 && len(b.hits) < maxBatch && b.bytes < maxInline
}

// answerHits empties the batch, and reports whether that answered any request. It comes before anything that may wait.
func (s *fuseServer) answerHits() (answered bool) {
	hits, confirmed := s.batch.hits, s.batch.reads.Confirm()
	s.batch.hits, s.batch.bytes = hits[:0], 0
	for _, h := range hits {
		if confirmed {
			s.reply(h.unique, fuse.OK, h.data.Bytes)
		} else {
			s.startRead(h.unique, h.off, len(h.data.Bytes))
		}
		h.data.Release()
	}
	clear(hits)
	return confirmed
}
