package copies

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	putTimeout = 30 * time.Second
	// A node that has taken no chunk for probeAfter is asked for a sign of life. Without one in probeTimeout, it is absent.
	probeAfter   = time.Second
	probeTimeout = 2 * time.Second
	// standInLimit bounds the nodes that are tried for one chunk beside its owners.
	standInLimit = 8
)

var errSilent = errors.New("it does not answer")

// sender gives chunks their copies. It is safe for concurrent use.
type sender struct {
	members *members.Members

	mu      sync.Mutex
	heardAt map[string]time.Time
}

// send stores one copy for each owner of a chunk. That of an absent owner goes to a stand-in, which hands it over later.
func (s *sender) send(ctx context.Context, digest image.Digest, stored []byte) error {
	layout := s.members.State().Layout
	var mu sync.Mutex
	var taken []string
	// standIn returns one that is not known to be absent and has no copy yet, or "".
	standIn := func(take bool) string {
		mu.Lock()
		defer mu.Unlock()
		for _, node := range layout.StandIns(digest.Key(), standInLimit) {
			if !slices.Contains(taken, node) && !s.members.Down(node) {
				if take {
					taken = append(taken, node)
				}
				return node
			}
		}
		return ""
	}

	var copies errgroup.Group
	for _, node := range layout.Owners(digest.Key()) {
		copies.Go(func() error {
			if s.members.Down(node) {
				if other := standIn(true); other != "" {
					node = other
				}
			}
			for {
				err := s.put(ctx, node, digest, stored, func() bool { return standIn(false) != "" })
				if err == nil || isFinal(err) || ctx.Err() != nil {
					return err
				}
				// Only after a failure is it worth decoding here too, to tell a forged chunk from a node in trouble.
				if forged := image.Verify(digest, stored); forged != nil {
					return forged
				}
				s.members.Suspect(node)
				if node = standIn(true); node == "" {
					return err
				}
			}
		})
	}
	if err := copies.Wait(); err != nil {
		return fmt.Errorf("storing a copy: %w", err)
	}
	return nil
}

// isFinal reports whether neither another node nor another try would help.
func isFinal(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, image.ErrCorrupt) || errors.Is(err, errors.ErrUnsupported)
}

// put gives up early on a node that shows no sign of life, if it can be replaced. One that is merely slow is waited for.
func (s *sender) put(ctx context.Context, node string, digest image.Digest, stored []byte, replaceable func() bool) error {
	ctx, cancel := context.WithCancelCause(ctx)
	var watching sync.WaitGroup
	defer watching.Wait()
	defer cancel(nil)
	watching.Go(func() {
		for wake.Sleep(ctx, probeAfter) {
			if replaceable() && s.isSilent(ctx, node) {
				cancel(fmt.Errorf("node %s: %w", node, errSilent))
			}
		}
	})
	err := putChunk(ctx, s.members, node, digest, stored)
	if err == nil {
		s.heard(node)
	} else if cause := context.Cause(ctx); errors.Is(cause, errSilent) {
		return cause
	}
	return err
}

func (s *sender) isSilent(ctx context.Context, node string) bool {
	since := time.Now().Add(-probeAfter)
	quiet := func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.heardAt[node].Before(since)
	}
	if !quiet() {
		return false
	}
	err := s.members.Call(ctx, node, probeTimeout, func(ctx context.Context, p peer.Peer) error {
		_, err := p.Standing(ctx)
		return err
	})
	if err == nil {
		s.heard(node)
	}
	return quiet()
}

func (s *sender) heard(node string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.heardAt[node] = time.Now()
}

func putChunk(ctx context.Context, m *members.Members, node string, digest image.Digest, stored []byte) error {
	return m.Call(wire.WithSender(ctx, m.Self()), node, putTimeout, func(ctx context.Context, p peer.Peer) error {
		return p.PutChunk(ctx, digest, stored)
	})
}
