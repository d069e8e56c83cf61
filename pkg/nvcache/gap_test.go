package nvcache

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"testing/synctest"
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

// Relocation fills the ring to its last byte, so it must allow for the space that an unreadable page takes at either end.
func TestRelocationPassesAnUnreadablePage(t *testing.T) {
	for name, end := range map[string]func(*log) int64{
		"head": func(l *log) int64 { return l.head.Load() },
		"tail": func(l *log) int64 { return l.tail.Load() },
		"late": func(l *log) int64 { return l.head.Load() },
	} {
		t.Run(name, func(t *testing.T) {
			eachSeed(t, func(t *testing.T, random *rand.Rand) {
				n := smallNode(t)
				c, l := n.cache, n.cache.log
				n.a.setFull(true, true)
				check(t, n.b.write(0, 1+random.IntN(8)), n.a.zero(0, 1)) // so the tail stops at a record without data
				check(t, n.a.zero(2, 1), n.a.zero(4, 1), n.a.zero(6, 1))
				for first := 300; first > 240; first -= 3 {
					check(t, n.a.write(first, 1+random.IntN(2)))
				}
				for l.used()+3*sector <= l.usable() {
					check(t, n.b.write(0, 1))
					synctest.Wait()
				}
				off, _ := l.place(end(l), 0)
				if name == "late" { // the page is refused only once the copies have been planned
					answers := 1
					n.drive.setOutage(func(p filePage) bool {
						if p != (filePage{logName, pageStart(off)}) {
							return false
						}
						answers--
						return answers < 0
					})
				} else {
					n.drive.spoil(logName, off)
				}

				c.appending.take()
				c.destaging.take()
				limit := l.tail.Load() + l.ring.Load()
				worked, err := c.relocate(l.head.Load())
				c.destaging.give()
				c.appending.give()
				if over := l.head.Load() - limit; over > 0 {
					t.Fatalf("the copies have overwritten %d bytes that a replay would have needed", over)
				}
				if !worked || err != nil {
					t.Fatalf("relocation gave %v, %v", worked, err)
				}
				n.drive.setOutage(nil)
				if random.IntN(8) == 0 {
					n.c.churn()
				}
				n.restart()
				n.a.wantLost()
			})
		})
	}
}
