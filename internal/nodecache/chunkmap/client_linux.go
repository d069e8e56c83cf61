package chunkmap

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/internal/base/retry"
	"github.com/paceline-io/paceline/internal/base/wake"
)

// The pause before another attempt to get the map doubles between these bounds. An agent of an earlier release never
// has one.
const (
	firstPause   = 20 * time.Millisecond
	longestPause = 2 * time.Second
)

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
	reported, pauses := "", retry.Backoff(firstPause, longestPause)
	for {
		v, err := dialView(ctx, socket, volume)
		if err == nil {
			c.view.Store(v)
			v.wait(ctx)
			c.view.Store(nil)
			v.release()
			reported = ""
			pauses.Reset()
		}
		pause := pauses.NextBackOff()
		if pause == longestPause && err.Error() != reported && ctx.Err() == nil {
			reported = err.Error()
			log.Info("The agent shares no chunk map, so it is asked for every read", "error", err)
		}
		if !wake.Sleep(ctx, pause) {
			return
		}
	}
}

// Read fills p from the node cache, and may wait for its drive. If it reports false, p holds garbage, and the read must
// go to the agent.
func (c *Client) Read(p []byte, off int64) bool {
	v := c.acquire()
	if v == nil {
		return false
	}
	defer v.release()
	return v.read(p, off, true) && v.connected()
}

// acquire returns the view, which the caller must release, or nil.
func (c *Client) acquire() *view {
	if v := c.view.Load(); v != nil && v.acquire() {
		return v
	}
	return nil
}

// Batch makes reads that share one check that the agent is still there. One goroutine may use it, again and again.
type Batch struct {
	client *Client
	view   *view // that all reads since the last Confirm were made from
	copied bool
}

// Batch returns an empty batch.
func (c *Client) Batch() Batch { return Batch{client: c} }

// Read is [Client.Read], except that it takes only what was just found in memory, and that p may be used only
// if Confirm then reports true.
func (b *Batch) Read(p []byte, off int64) bool {
	if b.view == nil {
		b.view = b.client.acquire()
	}
	hit := b.view != nil && b.view.read(p, off, false)
	b.copied = b.copied || hit
	return hit
}

// Confirm empties the batch, and reports whether it had hits that hold. It must follow any Read, also a miss.
func (b *Batch) Confirm() bool {
	if b.view == nil {
		return false
	}
	defer b.view.release()
	holds := b.copied && b.view.connected()
	b.view, b.copied = nil, false
	return holds
}

// Close gives the map up.
func (c *Client) Close() {
	c.stop()
	<-c.ended
}
