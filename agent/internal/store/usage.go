package store

import (
	"cmp"
	"sync"
)

// usage counts the bytes in a store. A node is safe to remove once the count is 0, so an audit corrects it only from a
// listing during which nothing changed.
type usage struct {
	mu           sync.Mutex
	bytes, files int64
	changing     int    // changes under way
	changes      uint64 // changes finished
}

func (u *usage) get() int64 {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.bytes
}

// footprint is an upper bound of what the files take on a disk, which rounds each up to whole blocks.
func (u *usage) footprint() int64 {
	const block = 4096
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.bytes + u.files*block
}

// change runs something that adds or deletes a file, and counts the bytes that it returns.
func (u *usage) change(do func() (int64, error)) error {
	u.mu.Lock()
	u.changing++
	u.mu.Unlock()
	added, err := do()
	u.mu.Lock()
	defer u.mu.Unlock()
	u.files += int64(cmp.Compare(added, 0))
	u.bytes, u.changing, u.changes = u.bytes+added, u.changing-1, u.changes+1
	return err
}

// recount takes what count returns, unless something changed meanwhile. It reports whether some had gone.
func (u *usage) recount(count func() (bytes, files int64, _ error)) (shrunk bool, err error) {
	u.mu.Lock()
	before := u.changes
	u.mu.Unlock()
	found, files, err := count()
	u.mu.Lock()
	defer u.mu.Unlock()
	if err != nil || u.changing > 0 || u.changes != before {
		return false, err
	}
	shrunk, u.bytes, u.files = found < u.bytes, found, files
	return shrunk, nil
}
