package boot

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

const (
	// An instance talks to the keeper that it takes hints from at most once in briskPace, and to the others once in
	// slowPace. While it gets no new hints and reads only what was hinted, its pauses grow from the one to the other,
	// so a fleet that follows a known profile leaves the keeper in peace.
	briskPace = 10 * time.Millisecond
	slowPace  = 500 * time.Millisecond
	// Where a fetch takes little but the node's own link and processors, an early hint saves next to nothing and the
	// calls cost as much as fetches. There the least pause grows from briskPace towards thriftyPace.
	thriftyPace = 200 * time.Millisecond

	recordTimeout = 2 * time.Second
)

// recorder sends an instance's first reads to each keeper of its profile, and takes hints from the first keeper that
// answers. No read ever waits for it.
type recorder struct {
	members  *members.Members
	hints    fetch.Hints
	keepers  []*keeper
	ownShare func() float64 // as fetch.Fetcher.OwnShare

	mu       sync.Mutex
	accesses []prefetch.Access
}

type keeper struct {
	node    string
	news    wake.Signal
	failing atomic.Bool
	sent    int // accesses
}

func newRecorder(n Node, hints fetch.Hints, nodes []string) *recorder {
	r := &recorder{members: n.Members, hints: hints, ownShare: n.Fetcher.OwnShare}
	for _, node := range nodes {
		r.keepers = append(r.keepers, &keeper{node: node, news: wake.NewSignal()})
	}
	return r
}

func (r *recorder) add(access prefetch.Access, hinted bool) {
	r.mu.Lock()
	r.accesses = append(r.accesses, access)
	r.mu.Unlock()
	if hinted {
		return
	}
	for _, k := range r.keepers {
		k.news.Send()
	}
}

// run returns when ctx has ended and the keepers have been sent the rest.
func (r *recorder) run(ctx context.Context) {
	var loops sync.WaitGroup
	for _, k := range r.keepers {
		loops.Go(func() {
			r.follow(ctx, k)
			r.exchange(ctx, k, false, true)
		})
	}
	loops.Wait()
}

func (r *recorder) follow(ctx context.Context, k *keeper) {
	for idle := briskPace; ctx.Err() == nil; {
		source := r.source() == k
		progress := r.exchange(ctx, k, source || k.failing.Load(), false)
		if !source || k.failing.Load() {
			wake.Sleep(ctx, slowPace)
			continue
		}
		if idle = min(2*idle, slowPace); progress {
			idle = briskPace
		}
		least := r.leastPause()
		wake.Sleep(ctx, least)
		select {
		case <-time.After(idle - least):
		case <-k.news:
		case <-ctx.Done():
		}
	}
}

func (r *recorder) leastPause() time.Duration {
	share := r.ownShare()
	return briskPace + time.Duration(share*share*float64(thriftyPace-briskPace))
}

// source returns the keeper to take hints from, or nil if all are failing.
func (r *recorder) source() *keeper {
	for _, k := range r.keepers {
		if !k.failing.Load() {
			return k
		}
	}
	return nil
}

// exchange sends a keeper what it lacks, and reports whether that brought hints. A call is not cut short when ctx
// ends, since its accesses would then be sent twice.
func (r *recorder) exchange(ctx context.Context, k *keeper, wantHints, last bool) bool {
	r.mu.Lock()
	begun := len(r.accesses) > 0
	batch := prefetch.Batch{First: begun && k.sent == 0, Last: begun && last, Accesses: r.accesses[k.sent:]}
	r.mu.Unlock()
	if len(batch.Accesses) == 0 && !wantHints && !batch.Last {
		return false
	}

	var update prefetch.Update
	err := r.members.Call(context.WithoutCancel(ctx), k.node, recordTimeout, func(ctx context.Context, p peer.Peer) (err error) {
		update, err = p.Record(ctx, peer.RecordRequest{Interest: r.hints.Subscription(), WantHints: wantHints, Batch: batch})
		return err
	})
	k.failing.Store(err != nil)
	if err != nil {
		return false
	}
	k.sent += len(batch.Accesses)
	r.hints.Merge(update)
	return len(update.Hints) > 0
}
