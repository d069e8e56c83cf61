package nbd

import "net"

// vector gathers slices for one writev, and allocates nothing once it has grown.
type vector struct {
	parts  net.Buffers
	unsent net.Buffers // WriteTo consumes its receiver, and would move a local one to the heap
}

func (v *vector) add(p []byte) {
	if len(p) > 0 {
		v.parts = append(v.parts, p)
	}
}

// writeTo writes and forgets what was added.
func (v *vector) writeTo(conn net.Conn) error {
	v.unsent = v.parts
	_, err := v.unsent.WriteTo(conn)
	clear(v.parts)
	v.parts = v.parts[:0]
	return err
}
