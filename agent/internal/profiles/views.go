package profiles

import (
	"sync"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

// Views holds a node's view of each profile that its booting instances use. The zero value is ready for use.
//
// A view lives only while an instance uses it. Hints never leave a view, whereas the threshold rises with every
// instance recorded, so a later rollout must start from the profile itself.
type Views struct {
	mu    sync.Mutex
	views map[viewKey]*shared
}

type viewKey struct {
	profile   peer.ProfileKey
	threshold prefetch.Threshold
}

type shared struct {
	view      prefetch.View
	followers map[*Follower]struct{}
}

// Follower is one instance's hold on a view.
type Follower struct {
	views  *Views
	key    viewKey
	shared *shared
	offer  func([]prefetch.Hint)
	have   prefetch.Cursor // what offer has been given; guarded by views.mu
}

// Follow calls offer, which must not block, with the hints that the node has and with each that arrives.
func (v *Views) Follow(profile peer.ProfileKey, threshold prefetch.Threshold, offer func([]prefetch.Hint)) *Follower {
	v.mu.Lock()
	defer v.mu.Unlock()
	key := viewKey{profile, threshold}
	if v.views == nil {
		v.views = map[viewKey]*shared{}
	}
	if v.views[key] == nil {
		v.views[key] = &shared{followers: map[*Follower]struct{}{}}
	}
	f := &Follower{views: v, key: key, shared: v.views[key], offer: offer}
	f.shared.followers[f] = struct{}{}
	f.catchUp()
	return f
}

// Hints returns the hints that another node lacks, if this node has a view of the same profile.
func (v *Views) Hints(interest peer.HintSubscription) prefetch.Update {
	v.mu.Lock()
	s := v.views[viewKey{interest.Key, interest.Threshold}]
	v.mu.Unlock()
	if s == nil {
		return prefetch.Update{}
	}
	return s.view.Since(interest.Have)
}

// Subscription says what the node has of the profile.
func (f *Follower) Subscription() peer.HintSubscription {
	return peer.HintSubscription{Key: f.key.profile, Threshold: f.key.threshold, Have: f.shared.view.Cursor()}
}

// Merge adds hints to the view, and offers them to every instance that follows it.
func (f *Follower) Merge(update prefetch.Update) {
	if !f.shared.view.Merge(update) {
		return
	}
	f.views.mu.Lock()
	defer f.views.mu.Unlock()
	for follower := range f.shared.followers {
		follower.catchUp()
	}
}

func (f *Follower) catchUp() {
	update := f.shared.view.Since(f.have)
	f.have = update.To
	f.offer(update.Hints)
}

// Close lets go of the view. It is called once.
func (f *Follower) Close() {
	f.views.mu.Lock()
	defer f.views.mu.Unlock()
	delete(f.shared.followers, f)
	if len(f.shared.followers) == 0 {
		delete(f.views.views, f.key)
	}
}
