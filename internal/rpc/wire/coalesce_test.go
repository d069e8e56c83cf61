package wire

import (
	"bytes"
	"net"
	"slices"
	"testing"
)

// sink counts the writes that reach it.
type sink struct {
	net.Conn
	received []byte
	writes   int
}

func (s *sink) Write(p []byte) (int, error) {
	s.received, s.writes = append(s.received, p...), s.writes+1
	return len(p), nil
}

// framing stands in for TLS, and writes records of a size with a header each.
type framing struct {
	net.Conn
	size, header int
}

func (f framing) Write(p []byte) (int, error) {
	for part := range slices.Chunk(p, f.size) {
		if _, err := f.Conn.Write(append(make([]byte, f.header), part...)); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

func TestRecordsAreCoalescedAndNoneIsHeldBack(t *testing.T) {
	for _, test := range []struct{ length, size, header, writes int }{
		{100, 16384, 22, 1},
		{100_000, 16384, 22, 1},
		{2*16384 + 1, 16384, 22, 2}, // the headers alone make up for the last record
		{3600, 1000, 2000, 4},       // they outgrow the buffer
	} {
		var got, want sink
		records := &recordConn{Conn: &got}
		for _, conn := range []net.Conn{plainConn{framing{records, test.size, test.header}, records}, framing{&want, test.size, test.header}} {
			if n, err := conn.Write(bytes.Repeat([]byte("ab"), test.length)[:test.length]); n != test.length || err != nil {
				t.Fatal(n, err)
			}
		}
		if !bytes.Equal(got.received, want.received) || got.writes != test.writes {
			t.Errorf("%+v: %d of %d bytes arrive in %d writes", test, len(got.received), len(want.received), got.writes)
		}
	}
}
