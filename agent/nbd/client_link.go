package nbd

import (
	"bufio"
	"context"
	"io"
	"net"
	"sync"
	"time"
)

// link is one connection of a client, with the terms of its handshake.
type link struct {
	conn *net.UnixConn
	in   *bufio.Reader

	size         int64
	allocation   bool // the server answers block status
	allocationID uint32

	answered bool // some request was; set by the receiver
}

// carry sends the calls of q and takes their replies until the link breaks or life ends, and returns what broke it.
//
// Unless life has ended, it returns only after the server has closed its end, whatever went wrong: until then the
// server may still be carrying out a write, which must not race with the requests of the next link.
func (l *link) carry(life context.Context, q *queue) error {
	var sender sync.WaitGroup
	defer sender.Wait()
	defer l.conn.Close()
	defer context.AfterFunc(life, func() { _ = l.conn.SetDeadline(time.Now().Add(closeGrace)) })()

	ctx, stopSending := context.WithCancel(life)
	sender.Go(func() {
		l.send(ctx, q)
		_ = l.conn.CloseWrite()
	})
	var err error
	for err == nil {
		err = l.receive(q)
	}
	stopSending()
	_, _ = io.Copy(io.Discard, l.in)
	return err
}

// send writes requests, all that are ready in one system call, until ctx ends or a write fails. The receiver learns of
// a failure from the end of the connection.
func (l *link) send(ctx context.Context, q *queue) {
	var batch []*call
	var out vector
	headers := make([]byte, maxInFlight*requestSize)
	for ctx.Err() == nil {
		if batch = q.take(batch[:0]); len(batch) == 0 {
			select {
			case <-q.changed:
			case <-ctx.Done():
			}
			continue
		}
		for i, c := range batch {
			r := c.request
			if r.command == cmdBlockStatus && !l.allocation {
				c.run = r.length
				q.answer(c)
				continue
			}
			out.add(r.appendTo(headers[i*requestSize:][:0]))
			if r.command == cmdWrite {
				out.add(c.payload)
			}
		}
		err := out.writeTo(l.conn)
		for _, c := range batch {
			c.sending.Store(false)
		}
		if err != nil {
			return
		}
		clear(batch)
	}
	_, _ = l.conn.Write(request{command: cmdDisconnect}.appendTo(nil))
}
