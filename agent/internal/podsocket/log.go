package podsocket

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"
)

const logInterval = 10 * time.Second

// rateLimited passes on one record an interval, so that a pod cannot flood the agent's log with bad requests.
type rateLimited struct {
	slog.Handler
	last *atomic.Pointer[time.Time] // shared with the handlers made from this one
}

func limitRate(handler slog.Handler) slog.Handler {
	return rateLimited{handler, new(atomic.Pointer[time.Time])}
}

func (h rateLimited) Handle(ctx context.Context, r slog.Record) error {
	last := h.last.Load()
	if last != nil && r.Time.Sub(*last) < logInterval || !h.last.CompareAndSwap(last, &r.Time) {
		return nil
	}
	return h.Handler.Handle(ctx, r)
}

func (h rateLimited) WithAttrs(attrs []slog.Attr) slog.Handler {
	return rateLimited{h.Handler.WithAttrs(attrs), h.last}
}

func (h rateLimited) WithGroup(name string) slog.Handler {
	return rateLimited{h.Handler.WithGroup(name), h.last}
}
