package gc

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/agent/internal/copies"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// pinLimit bounds the keys that are noted for one sender between two of its answers.
	pinLimit = 1 << 20
	// busyFor is how long after its last chunk a sender is taken to be still sending, and is asked only by a sweep.
	busyFor = 2 * time.Second
	// departedFor is how long the pins of a sender that has left the pool are kept.
	departedFor = time.Hour
)

// Pins protects the chunks that other nodes have sent, until they belong to an image that this node knows or their
// import has ended. It has their keys in memory, and on disk only who sent them. It is safe for concurrent use.
type Pins struct {
	node       Node
	files      disk.FS
	name       string
	saving     *semaphore.Weighted
	refreshing *semaphore.Weighted

	mu      sync.Mutex
	senders map[string]*sender
	// anyone means that the file was lost or never written, so that any node may have sent something.
	anyone bool
}

type sender struct {
	// keys has the pinned keys, and true for those that came since the sender was last asked.
	keys map[uint64]bool
	// partial means that it has sent more, before a restart or beyond the limit. Then only the sender knows.
	partial, overflowed bool
	saved               bool
	lastAt              time.Time
	failure             error // of the last question
}

// pinsFile is what is kept on disk.
type pinsFile struct {
	Senders []string `json:"senders"`
	Anyone  bool     `json:"anyone,omitempty"`
}

// OpenPins reads the senders from the named file.
func OpenPins(n Node, files disk.FS, name string) (*Pins, error) {
	p := &Pins{node: n, files: files, name: name, saving: semaphore.NewWeighted(1), refreshing: semaphore.NewWeighted(1), senders: map[string]*sender{}}
	var file pinsFile
	switch err := record.Read(files, name, &file); {
	case errors.Is(err, errors.ErrUnsupported):
		return nil, err
	case err != nil && n.Store.Bytes() > 0:
		p.anyone = true
	case errors.Is(err, fs.ErrNotExist):
		_ = p.save(context.Background()) // without the file, the next start only has more nodes to ask
	default:
		p.anyone = file.Anyone
	}
	for _, node := range file.Senders {
		p.senders[node] = &sender{keys: map[uint64]bool{}, partial: true, saved: true}
	}
	return p, nil
}

// Add pins a chunk that a node is sending. The chunk must be stored only afterwards.
func (p *Pins) Add(ctx context.Context, node string, digest image.Digest) error {
	p.mu.Lock()
	s := p.senders[node]
	if s == nil {
		s = &sender{keys: map[uint64]bool{}}
		p.senders[node] = s
	}
	if s.lastAt = time.Now(); len(s.keys) < pinLimit {
		s.keys[digest.Key()] = true
	} else {
		s.partial, s.overflowed = true, true
	}
	p.mu.Unlock()
	return p.saveUnless(ctx, func() bool { return s.saved })
}

func (p *Pins) save(ctx context.Context) error {
	return p.saveUnless(ctx, func() bool { return false })
}

// saveUnless writes the file unless done, which it calls with mu held, says that there is no need.
func (p *Pins) saveUnless(ctx context.Context, done func() bool) error {
	locked := func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return done()
	}
	if locked() {
		return nil
	}
	if err := p.saving.Acquire(ctx, 1); err != nil {
		return err
	}
	defer p.saving.Release(1)
	if locked() {
		return nil
	}
	p.mu.Lock()
	senders, anyone := maps.Clone(p.senders), p.anyone
	p.mu.Unlock()
	if err := record.Write(p.files, p.name, pinsFile{Senders: slices.Sorted(maps.Keys(senders)), Anyone: anyone}); err != nil {
		return fmt.Errorf("noting who sends chunks: %w", err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range senders {
		s.saved = true
	}
	return nil
}

// Release asks the senders that have paused which of their chunks still need a pin. It reports whether any pin is left.
func (p *Pins) Release(ctx context.Context) (left bool, err error) {
	err = p.refresh(ctx, false)
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.senders) > 0, err
}

// Keys asks all senders, and returns the keys that stay pinned. A key is true unless its sender did not answer. It fails
// if such a sender's keys are not all known.
func (p *Pins) Keys(ctx context.Context) (map[uint64]bool, error) {
	if err := p.refresh(ctx, true); err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	keys := map[uint64]bool{}
	for _, node := range slices.Sorted(maps.Keys(p.senders)) {
		s := p.senders[node]
		if s.partial {
			return nil, errors.Join(fmt.Errorf("only node %s knows whether it still needs the chunks that it has sent", node), s.failure)
		}
		for key := range s.keys {
			keys[key] = keys[key] || s.failure == nil
		}
	}
	return keys, nil
}

func (p *Pins) refresh(ctx context.Context, all bool) error {
	if err := p.refreshing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer p.refreshing.Release(1)
	asked, before := p.choose(all)
	_ = p.node.Members.Each(ctx, asked, func(ctx context.Context, node string, sender peer.Peer) error {
		needed, err := p.needs(ctx, sender)
		p.update(node, needed, err)
		return nil
	})
	p.mu.Lock()
	unchanged := len(p.senders) >= before
	p.mu.Unlock()
	if !unchanged {
		_ = p.save(ctx) // a sender that stays in the file is only asked once more
	}
	return ctx.Err()
}

// choose forgets the senders that have left, and returns those to ask and how many there were.
func (p *Pins) choose(all bool) (asked []string, before int) {
	state := p.node.Members.State()
	p.mu.Lock()
	defer p.mu.Unlock()
	if state.Layout.Table == nil || len(p.senders) == 0 && !p.anyone {
		return nil, 0
	}
	members := p.node.Members.All()
	if p.anyone && all {
		for _, node := range members {
			if p.senders[node] == nil {
				p.senders[node] = &sender{keys: map[uint64]bool{}}
			}
			p.senders[node].partial = true
		}
		p.anyone = false
	}
	before = len(p.senders)
	for node, s := range p.senders {
		switch {
		case slices.Contains(members, node):
			if all || time.Since(s.lastAt) >= busyFor {
				s.failure, s.overflowed, asked = fmt.Errorf("node %s has no address", node), false, append(asked, node)
				for key := range s.keys {
					s.keys[key] = false
				}
			}
		case time.Since(s.lastAt) > departedFor:
			delete(p.senders, node)
		default: // nobody can tell any more what is missing from its keys
			s.partial, s.failure = false, fmt.Errorf("node %s has left the pool", node)
		}
	}
	return asked, before
}

// needs returns the keys that a node needs, beyond those of the images that this one knows afterwards.
func (p *Pins) needs(ctx context.Context, sender peer.Peer) (map[uint64]bool, error) {
	uses, err := sender.Uses(ctx)
	if err != nil {
		return nil, err
	}
	// On a full disk the images are not saved, and neither is the end of the pins. The sweep must still make room.
	if _ = p.node.Images.Learn(ctx, uses.Images); ctx.Err() != nil {
		return nil, ctx.Err()
	}
	needed, known := map[uint64]bool{}, map[image.Digest]bool{}
	for _, key := range uses.Keys {
		needed[key] = true
	}
	for _, img := range p.node.Images.Page().Live() {
		known[img.Digest] = true
	}
	for _, root := range slices.DeleteFunc(slices.Clone(uses.Roots), func(root image.Digest) bool { return known[root] }) {
		err := copies.Walk(ctx, root, p.node.Fetcher, func(_ int64, digest image.Digest) error {
			needed[digest.Key()] = true
			return nil
		})
		if err != nil {
			return nil, fmt.Errorf("the manifest %s of a volume or an import cannot be read: %w", root, err)
		}
	}
	return needed, nil
}

// update takes a sender's answer. What has come since it was asked stays pinned.
func (p *Pins) update(node string, needed map[uint64]bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.senders[node]
	if s.failure = err; err != nil {
		return
	}
	maps.DeleteFunc(s.keys, func(key uint64, isNew bool) bool { return !isNew && !needed[key] })
	if s.partial {
		maps.Copy(s.keys, needed)
	}
	if s.partial = s.overflowed; len(s.keys) == 0 && !s.partial {
		delete(p.senders, node)
	}
}
