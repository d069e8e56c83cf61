package nvcache

import "iter"

// leastRecentlyUsed destages the track that has gone longest without a write, and so leaves busy tracks in the cache to
// absorb more.
type leastRecentlyUsed struct{}

func (leastRecentlyUsed) victims(dirty iter.Seq[*track]) iter.Seq[*track] { return dirty }
