package overlay

import "context"

// commitAll makes durable all that has been marked.
func (f *files) commitAll(ctx context.Context) error {
	return f.commitIf(ctx, func() bool { return true })
}

// commitDirect makes durable the direct writes that have returned. Those who wait while a commit runs share the next.
func (f *files) commitDirect(ctx context.Context) error {
	last := f.direct.last()
	if f.direct.isCommitted(last) {
		return f.direct.err()
	}
	return f.commitIf(ctx, func() bool { return !f.direct.isCommitted(last) })
}

// commitUnder commits the direct writes that s is about to overwrite, whose entries would no longer match their data.
func (f *files) commitUnder(s span) error {
	if !f.direct.awaitOverlapping(s) {
		return nil
	}
	return f.commitDirect(context.Background())
}

// commitIf waits for any commit under way, and then makes one if that is still needed.
func (f *files) commitIf(ctx context.Context, needed func() bool) error {
	if err := f.committing.Acquire(ctx, 1); err != nil {
		return err
	}
	var writes []span
	err := f.direct.err()
	if err == nil && needed() {
		writes, err = f.commit()
	}
	f.committing.Release(1)
	f.evictStream(writes)
	return err
}

// commit syncs the data, and then stores the marks that were made before that sync. It returns the direct writes that
// it has made durable. The caller holds committing.
func (f *files) commit() ([]span, error) {
	last := f.direct.last()
	changes := f.sectors.changes()
	if err := f.data.Sync(); err != nil {
		f.direct.syncFailed(err)
		return nil, err
	}
	if err := f.sectors.store(changes); err != nil {
		return nil, err
	}
	return f.direct.committed(last), nil
}

// evictStream takes committed writes out of the page cache, if they are enough to be part of a stream. A stream then
// reuses a little memory, and does not push out the chunks that the node's guests read.
func (f *files) evictStream(writes []span) {
	var bytes int64
	for _, s := range writes {
		bytes += s.length()
	}
	if bytes < f.direct.policy.commit {
		return
	}
	for _, s := range merge(writes) {
		f.evict(s)
	}
}
