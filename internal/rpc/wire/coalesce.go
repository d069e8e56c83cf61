package wire

import (
	"context"
	"net"
	"sync/atomic"

	"google.golang.org/grpc/credentials"

	"github.com/paceline-io/paceline/internal/base/bufpool"
)

// coalescing sends the TLS records of one write with one system call. Go sends each record of 16 KiB by itself, so a
// chunk would cross the network stack, and wake its receiver, half a dozen times.
type coalescing struct {
	credentials.TransportCredentials
}

func (c coalescing) Clone() credentials.TransportCredentials {
	return coalescing{c.TransportCredentials.Clone()}
}

func (c coalescing) ClientHandshake(ctx context.Context, authority string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	records := &recordConn{Conn: raw}
	conn, auth, err := c.TransportCredentials.ClientHandshake(ctx, authority, records)
	if err != nil {
		return nil, nil, err
	}
	return plainConn{conn, records}, auth, nil
}

func (c coalescing) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	records := &recordConn{Conn: raw}
	conn, auth, err := c.TransportCredentials.ServerHandshake(records)
	if err != nil {
		return nil, nil, err
	}
	return plainConn{conn, records}, auth, nil
}

// plainConn is the connection above TLS. It has one writer.
type plainConn struct {
	net.Conn
	records *recordConn
}

func (c plainConn) Write(p []byte) (int, error) {
	c.records.expected.Store(int64(len(p)))
	defer c.records.expected.Store(0)
	return c.Conn.Write(p)
}

// recordConn is the connection beneath TLS, which makes one write at a time. It holds records back until they are as
// long as the plain text. Each is longer than its part of that, so none is held beyond the write that made it.
type recordConn struct {
	net.Conn
	expected atomic.Int64
	held     *bufpool.Buffer
}

func (c *recordConn) Write(record []byte) (int, error) {
	expected := int(c.expected.Load())
	if c.held == nil && len(record) >= expected {
		return c.Conn.Write(record)
	}
	if c.held == nil {
		c.held = bufpool.Get(expected + expected/8)
		c.held.Bytes = c.held.Bytes[:0]
	}
	if len(record) > cap(c.held.Bytes)-len(c.held.Bytes) {
		if err := c.flush(); err != nil {
			return 0, err
		}
		return c.Conn.Write(record)
	}
	c.held.Bytes = append(c.held.Bytes, record...)
	if len(c.held.Bytes) < expected {
		return len(record), nil
	}
	return len(record), c.flush()
}

// flush sends what is held, and lets the rest of the write through.
func (c *recordConn) flush() error {
	c.expected.Store(0)
	_, err := c.Conn.Write(c.held.Bytes)
	c.held.Release()
	c.held = nil
	return err
}
