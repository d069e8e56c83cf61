package gc

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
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
	senders map[Source]*sender
	// anyone means that the file was lost or never written, so that any node may have sent something.
	anyone bool
}

// Source is where chunks come from.
type Source struct {
	Node string `json:"node"`
	// ImageID names their import, if that is known. Its pins then end without a word from the node.
	ImageID string `json:"imageID,omitempty"`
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
	Senders []Source `json:"senders"`
	Anyone  bool     `json:"anyone,omitempty"`
}

// OpenPins reads the senders from the named file.
func OpenPins(n Node, files disk.FS, name string) (*Pins, error) {
	p := &Pins{node: n, files: files, name: name, saving: semaphore.NewWeighted(1), refreshing: semaphore.NewWeighted(1), senders: map[Source]*sender{}}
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
	for _, source := range file.Senders {
		p.senders[source] = &sender{keys: map[uint64]bool{}, partial: true, saved: true}
	}
	return p, nil
}

// Add pins a chunk that a node is sending. The chunk must be stored only afterwards.
func (p *Pins) Add(ctx context.Context, from Source, digest image.Digest) error {
	p.mu.Lock()
	s := p.sender(from)
	if s.lastAt = time.Now(); len(s.keys) < pinLimit {
		s.keys[digest.Key()] = true
	} else {
		s.partial, s.overflowed = true, true
	}
	p.mu.Unlock()
	return p.saveUnless(ctx, func() bool { return s.saved })
}

// sender adds one if need be. The caller holds mu.
func (p *Pins) sender(from Source) *sender {
	if p.senders[from] == nil {
		p.senders[from] = &sender{keys: map[uint64]bool{}}
	}
	return p.senders[from]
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
	if err := record.Write(p.files, p.name, pinsFile{Senders: slices.Collect(maps.Keys(senders)), Anyone: anyone}); err != nil {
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
	for _, from := range slices.SortedFunc(maps.Keys(p.senders), func(a, b Source) int { return strings.Compare(a.Node, b.Node) }) {
		s := p.senders[from]
		if s.partial {
			return nil, errors.Join(fmt.Errorf("only node %s knows whether it still needs the chunks that it has sent", from.Node), s.failure)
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
	_ = p.node.Members.Each(ctx, slices.Collect(maps.Keys(asked)), func(ctx context.Context, node string, sender peer.Peer) error {
		needed, err := p.needs(ctx, sender)
		for _, from := range asked[node] {
			p.update(from, needed, err)
		}
		return nil
	})
	// A sender that stays in the file is only asked once more.
	_ = p.saveUnless(ctx, func() bool { return len(p.senders) >= before })
	return ctx.Err()
}

// choose forgets the imports that are images or deleted, and the nodes that have left. It returns by node the sources to ask
// about, and how many there were.
func (p *Pins) choose(all bool) (asked map[string][]Source, before int) {
	state, page := p.node.Members.State(), p.node.Images.Page()
	p.mu.Lock()
	defer p.mu.Unlock()
	if state.Layout.Table == nil || len(p.senders) == 0 && !p.anyone {
		return nil, 0
	}
	members := p.node.Members.All()
	if p.anyone && all {
		for _, node := range members {
			p.sender(Source{Node: node}).partial = true
		}
		p.anyone = false
	}
	asked, before = map[string][]Source{}, len(p.senders)
	for from, s := range p.senders {
		_, isImage := page.Images[from.ImageID]
		switch node := from.Node; {
		case isImage || page.Deleted(from.ImageID):
			delete(p.senders, from)
		case slices.Contains(members, node):
			if all || time.Since(s.lastAt) >= busyFor {
				s.failure, s.overflowed, asked[node] = fmt.Errorf("node %s has no address", node), false, append(asked[node], from)
				for key := range s.keys {
					s.keys[key] = false
				}
			}
		case time.Since(s.lastAt) > departedFor:
			delete(p.senders, from)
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
func (p *Pins) update(from Source, needed map[uint64]bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.senders[from]
	if s.failure = err; err != nil {
		return
	}
	maps.DeleteFunc(s.keys, func(key uint64, isNew bool) bool { return !isNew && !needed[key] })
	if s.partial {
		maps.Copy(s.keys, needed)
	}
	if s.partial = s.overflowed; len(s.keys) == 0 && !s.partial {
		delete(p.senders, from)
	}
}
