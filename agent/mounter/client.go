package mounter

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
)

// Client calls a mounter. Calls are idempotent, and those for one target run one at a time. A call whose context
// ends may still take effect.
type Client struct{ transport *http.Transport }

// NewClient returns a client of the mounter at socket. It connects anew for each call, and needs no closing.
func NewClient(socket string) *Client {
	return &Client{transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		},
	}}
}

// Mount makes the target and mounts the export on it, in place of any mount that an earlier mounter left dead
// there. It refuses an export that has another target: see [Router.Share].
func (c *Client) Mount(ctx context.Context, m Mount) error {
	return call(ctx, c, callMount, m, &struct{}{})
}

// Check returns nil if m is mounted and served. It changes nothing.
func (c *Client) Check(ctx context.Context, m Mount) error {
	return call(ctx, c, callCheck, m, &struct{}{})
}

// Unmount unmounts the export from the target and removes that. After it returns nil, nothing uses the export
// through the mounter.
func (c *Client) Unmount(ctx context.Context, target, export string) error {
	return call(ctx, c, callUnmount, unmountRequest{Target: target, Export: export}, &struct{}{})
}

// Find says where an export is mounted, or returns ErrNotMounted.
func (c *Client) Find(ctx context.Context, export string) (found Mounted, err error) {
	err = call(ctx, c, callFind, findRequest{Export: export}, &found)
	return found, err
}

// Orphans returns the targets whose mounts ended with an earlier mounter, and that have not been unmounted since.
func (c *Client) Orphans(ctx context.Context) ([]string, error) {
	var reply orphansReply
	err := call(ctx, c, callOrphans, struct{}{}, &reply)
	return reply.Targets, err
}

// Ready returns nil if the mounter that owns the mounts runs in the caller's container. A mounter and its successor
// share one socket, so an answer alone would not tell which of them is ready.
func (c *Client) Ready(ctx context.Context) error {
	var owner ownerReply
	if err := call(ctx, c, callOwner, struct{}{}, &owner); err != nil {
		return err
	}
	here, err := thisOwner()
	if err == nil && owner != here {
		return errors.New("the mounts belong to a mounter in another container")
	}
	return err
}

func call[Request request, Reply reply](ctx context.Context, c *Client, name string, request Request, reply *Reply) error {
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://mounter/"+apiVersion+"/"+name, bytes.NewReader(body))
	if err != nil {
		return err
	}
	response, err := c.transport.RoundTrip(post)
	if err != nil {
		return fmt.Errorf("the mounter does not answer: %w", err)
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		return json.NewDecoder(io.LimitReader(response.Body, maxMessage)).Decode(reply)
	}
	message, err := io.ReadAll(io.LimitReader(response.Body, maxMessage))
	if err != nil {
		return fmt.Errorf("reading the mounter's answer: %w", err)
	}
	kind := errorOfStatus[response.StatusCode]
	if response.StatusCode == http.StatusNotImplemented {
		kind = errors.ErrUnsupported
	}
	return &refusal{message: strings.TrimSpace(string(message)), kind: kind}
}

// refusal is an error of the mounter whose message does not repeat its kind.
type refusal struct {
	message string
	kind    error
}

func (r *refusal) Error() string { return r.message }
func (r *refusal) Unwrap() error { return r.kind }
