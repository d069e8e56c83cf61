package volume

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/time/rate"

	"github.com/paceline-io/paceline/agent/internal/overlay"
)

const (
	// scrubRate bounds what a scrub or a migration reads, in bytes per second.
	scrubRate = 32 << 20
	// namedRanges bounds the damaged ranges that a volume's description lists.
	namedRanges = 8
)

// Scrub verifies all that the volumes have written, at a limited rate. List then tells what is damaged. A volume whose
// files cannot be read is logged, and waits for the next scrub.
func (s *Set) Scrub(ctx context.Context) {
	if err := s.eachOverlay(ctx, (*overlay.Overlay).Scrub); err != nil && ctx.Err() == nil {
		s.config.Log.Warn("Could not scrub every volume", "error", err)
	}
}

// Migrate gives checksums to what volumes wrote under an earlier release, at a limited rate. They stay in use.
func (s *Set) Migrate(ctx context.Context) error {
	return s.eachOverlay(ctx, (*overlay.Overlay).Migrate)
}

func (s *Set) eachOverlay(ctx context.Context, work func(*overlay.Overlay, context.Context, overlay.Pace) error) (err error) {
	limiter := rate.NewLimiter(scrubRate, 1<<20)
	for _, v := range s.open() {
		for _, layer := range v.state.Load().layers {
			err = errors.Join(err, work(layer, ctx, limiter.WaitN))
		}
	}
	return err
}

// damage says which of the volume's bytes are known to be damaged, or nothing.
func (v *Volume) damage() string {
	ranges := v.state.Load().layers.Damage()
	if len(ranges) == 0 {
		return ""
	}
	var named []string
	for _, r := range ranges[:min(len(ranges), namedRanges)] {
		named = append(named, fmt.Sprintf("%d bytes at offset %d", r.Length, r.Offset))
	}
	if len(ranges) > namedRanges {
		named = append(named, fmt.Sprintf("and %d more", len(ranges)-namedRanges))
	}
	return fmt.Sprintf("volume %q has damaged ranges, which fail until they are written again: %s", v.id, strings.Join(named, ", "))
}
