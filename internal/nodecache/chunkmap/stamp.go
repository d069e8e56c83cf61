package chunkmap

import "time"

// A second array, which the mounter may write, has a word for each chunk too. It lets a guest's first read of a
// prefetched chunk be a hit, and still count in the profile. The agent sets the word to watched before it makes the
// entry. The mounter replaces that with the time of its next read, in Unix nanoseconds, before it answers.
const watched = 1

// Watch has the mounter note when it next reads a chunk.
func (m *Map) Watch(chunk int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.stamps != nil && chunk < int64(len(m.stamps.entries)) {
		m.stamps.entries[chunk].Store(watched)
	}
}

// ReadTime returns when the mounter first read a chunk after Watch, if it has.
func (m *Map) ReadTime(chunk int64) (time.Time, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.stamps == nil || chunk >= int64(len(m.stamps.entries)) {
		return time.Time{}, false
	}
	stamp := m.stamps.entries[chunk].Load()
	return time.Unix(0, int64(stamp)), stamp > watched
}

// stamp is the mounter's side.
func (m *mapping) stamp(chunk int64) {
	if word := &m.entries[chunk]; word.Load() == watched {
		word.CompareAndSwap(watched, uint64(time.Now().UnixNano()))
	}
}
