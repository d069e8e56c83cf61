package nvcache

import (
	"bytes"
	"testing"
)

// A header of version 1 has no ID of its file, so a guest can write one.
func TestGuestDataIsNotTakenForAGap(t *testing.T) {
	inSmallNode(t, func(t *testing.T, n *node) {
		imitation := record{kind: kindWrite, flags: flagVoid, position: n.cache.log.head.Load(), n: blockSize}
		header := imitation.encodeHeader(nil)
		endian.PutUint32(header[64:], 0)
		seal(header)
		data := bytes.Repeat(header, 16)
		check(t, n.a.volume.Write(t.Context(), data, 0), n.b.write(0, 8), n.b.flush())
		moments["stopped"](n, func() {})
		n.b.wantLost()
		got := make([]byte, len(data))
		check(t, n.a.volume.Read(got, 0, func([]byte, int64) error { return nil }))
		if !bytes.Equal(got, data) {
			t.Error("the write is gone")
		}
	})
}
