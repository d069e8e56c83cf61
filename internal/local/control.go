package local

import (
	"bytes"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// method is something that a command asks of a node: an HTTP POST of a gob, on a socket that only the pool's user can
// reach. Its path begins with the format version.
type method[Request, Reply any] struct {
	path   string
	handle func(*node, context.Context, Request) (Reply, error)
}

// done is the reply of a method that has nothing to say. A gob cannot be empty.
type done bool

type commit struct{ Volume, ImageID string }

var (
	// report makes the node read the pool file first, so the report is never older than the caller's last change.
	report = method[done, pool.Report]{"/v1/report", func(n *node, ctx context.Context, _ done) (pool.Report, error) {
		err := n.follow(ctx)
		return n.agent.Report(), err
	}}
	readChunk = method[image.Digest, []byte]{"/v1/chunk", func(n *node, ctx context.Context, digest image.Digest) ([]byte, error) {
		return n.agent.Chunk(ctx, digest)
	}}
	vitals       = method[done, Vitals]{"/v1/vitals", func(*node, context.Context, done) (Vitals, error) { return ownVitals() }}
	createVolume = method[pool.VolumeSpec, done]{"/v1/volume/create", func(n *node, ctx context.Context, spec pool.VolumeSpec) (done, error) {
		return true, n.agent.CreateVolume(ctx, spec)
	}}
	volumeReady = method[string, done]{"/v1/volume/ready", func(n *node, _ context.Context, id string) (done, error) {
		return true, n.agent.VolumeReady(id)
	}}
	commitVolume = method[commit, pool.Import]{"/v1/volume/commit", func(n *node, ctx context.Context, c commit) (pool.Import, error) {
		return n.agent.CommitVolume(ctx, c.Volume, c.ImageID)
	}}
	deleteVolume = method[string, done]{"/v1/volume/delete", func(n *node, ctx context.Context, id string) (done, error) {
		return true, n.agent.DeleteVolume(ctx, id)
	}}
)

func newControlServer(ctx context.Context, n *node) *http.Server {
	mux := http.NewServeMux()
	report.serve(mux, n)
	readChunk.serve(mux, n)
	vitals.serve(mux, n)
	createVolume.serve(mux, n)
	volumeReady.serve(mux, n)
	commitVolume.serve(mux, n)
	deleteVolume.serve(mux, n)
	return &http.Server{Handler: mux, ReadHeaderTimeout: time.Minute, BaseContext: func(net.Listener) context.Context { return ctx }}
}

func (m method[Request, Reply]) serve(mux *http.ServeMux, n *node) {
	mux.HandleFunc("POST "+m.path, func(w http.ResponseWriter, r *http.Request) {
		var request Request
		var reply Reply
		err := gob.NewDecoder(r.Body).Decode(&request)
		if err == nil {
			reply, err = m.handle(n, r.Context(), request)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		_ = gob.NewEncoder(w).Encode(&reply) // it fails only if the caller has gone
	})
}

// errNoAnswer is wrapped by the error of a call to a node whose agent is not running.
var errNoAnswer = errors.New("does not answer")

func (m method[Request, Reply]) call(ctx context.Context, p *Pool, node int, request Request) (reply Reply, err error) {
	var body bytes.Buffer
	if err := gob.NewEncoder(&body).Encode(&request); err != nil {
		return reply, err
	}
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://localhost"+m.path, &body)
	if err != nil {
		return reply, err
	}
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", p.socket(node, controlSocket))
	}}
	response, err := transport.RoundTrip(post)
	if ctx.Err() != nil && err != nil {
		return reply, ctx.Err()
	}
	if err != nil {
		return reply, fmt.Errorf("node %d of the pool in %s %w: is `paceline local up` running? (%w)", node, p.dir, errNoAnswer, err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(response.Body) // a part of the message is better than none
		return reply, fmt.Errorf("node %d: %s", node, strings.TrimSpace(string(text)))
	}
	err = gob.NewDecoder(response.Body).Decode(&reply)
	return reply, err
}

// Reports returns each node's report, made after it has caught up with the pool file. If some nodes do not answer,
// their reports are empty, and the error is that of the first.
func (p *Pool) Reports(ctx context.Context) ([]pool.Report, error) {
	c, err := p.read()
	reports := make([]pool.Report, c.Nodes)
	for node := range reports {
		var failure error
		if reports[node], failure = report.call(ctx, p, node, true); err == nil {
			err = failure
		}
	}
	return reports, err
}
