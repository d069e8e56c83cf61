package chunkmap

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/internal/wake"
)

// The pause before another attempt to get the map doubles between these bounds. An agent of an earlier release never
// has one.
const (
	firstPause   = 20 * time.Millisecond
	longestPause = 2 * time.Second
)

// ErrMiss says that a read must go to the agent.
var ErrMiss = errors.New("the chunk map does not have the range")

// Client reads a volume's hits, and gets the map anew whenever the agent has restarted. It is safe for concurrent use.
type Client struct {
	view  atomic.Pointer[view] // nil while there is no map
	stop  context.CancelFunc
	ended chan struct{}
}

// Follow returns a client for a volume of the agent at socket. Until it has the map, every read is a miss.
func Follow(socket, volume string, log *slog.Logger) *Client {
	ctx, stop := context.WithCancel(context.Background())
	c := &Client{stop: stop, ended: make(chan struct{})}
	go func() {
		defer close(c.ended)
		c.run(ctx, socket, volume, log)
	}()
	return c
}

func (c *Client) run(ctx context.Context, socket, volume string, log *slog.Logger) {
	reported := ""
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		v, err := dialView(ctx, socket, volume)
		switch {
		case err == nil:
			c.view.Store(v)
			v.wait(ctx)
			c.view.Store(nil)
			v.release()
			pause, reported = firstPause, ""
		case pause == longestPause && err.Error() != reported && ctx.Err() == nil:
			reported = err.Error()
			log.Info("The agent shares no chunk map, so it is asked for every read", "error", err)
		}
		if !wake.After(ctx, pause) {
			return
		}
	}
}

// Read fills p from the node cache. The error is ErrMiss or, without wait, slots.ErrWouldBlock; p then holds garbage.
func (c *Client) Read(p []byte, off int64, wait bool) error {
	v := c.view.Load()
	if v == nil || !v.acquire() {
		return ErrMiss
	}
	defer v.release()
	return v.read(p, off, wait)
}

// Close gives the map up.
func (c *Client) Close() {
	c.stop()
	<-c.ended
}
