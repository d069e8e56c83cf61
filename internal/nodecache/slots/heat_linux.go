package slots

import (
	"sync/atomic"
	"time"
)

const (
	// hotAfter is how many reads, by any volume, make a slot hot. Making its page table entries costs about what that
	// many save. It stays hot until it is found to have left memory.
	hotAfter = 8
	// trustFor is how long a slot that was found in memory is taken to stay there, at most.
	trustFor = time.Second
)

// heat tells the slots that have been read several times and are in memory. It is safe for concurrent use.
//
// Slots whose numbers are equal modulo the table's size share a word, and take it from each other. A word has the slot's
// number in its top 24 bits, then 8 for a count of its reads, and then the period in which it was last found in memory.
type heat struct{ words [1 << 16]atomic.Uint64 }

const slotShift, readsShift = 40, 32

// clockStart makes periods count from the monotonic clock.
var clockStart = time.Now()

// touch counts a read, and reports whether the slot is hot and in memory. It asks resident about once in trustFor.
func (h *heat) touch(slot int, resident func() bool) bool {
	word, cold := &h.words[slot%len(h.words)], uint64(slot)<<slotShift
	seen := word.Load()
	if seen>>slotShift != uint64(slot) {
		seen = cold
	}
	if uint8(seen>>readsShift) < hotAfter {
		word.Store(seen + 1<<readsShift)
		return false
	}
	period := uint32(time.Since(clockStart)/trustFor) | 1<<31 // never that of a cold word
	switch {
	case uint32(seen) == period:
		return true
	case resident():
		word.Store(cold | hotAfter<<readsShift | uint64(period))
		return true
	}
	word.Store(cold)
	return false
}

func (h *heat) reset() { clear(h.words[:]) }
