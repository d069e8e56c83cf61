package overlay

import (
	"encoding/binary"
	"slices"

	"github.com/paceline-io/paceline/pkg/disk"
)

// A node of the map fills a page. Each sector of that has 127 words and their checksum, so it is sound by itself,
// whichever of its neighbours a crash has kept.
const (
	pageSize    = 4096
	sectorWords = disk.SectorSize/4 - 1
	fanout      = sectorWords * pageSize / disk.SectorSize
	// levels of nodes cover the largest volume. Leaves are level 0.
	levels = 5
	// leafBytes is how much of a volume a leaf covers: 508 KiB.
	leafBytes = fanout * disk.SectorSize
)

var le = binary.LittleEndian

// wordBytes has how much of a volume one word of a level covers, and treePages how many pages a node of it takes with
// all its descendants. An inner node is stored twice, since its loss would take much of the volume.
var wordBytes, treePages = func() (bytes [levels + 1]int64, pages [levels]int64) {
	bytes[0], bytes[1], pages[0] = disk.SectorSize, leafBytes, 1
	for level := 1; level < levels; level++ {
		bytes[level+1], pages[level] = fanout*bytes[level], 2+fanout*pages[level-1]
	}
	return bytes, pages
}()

// A nodeID names a node by the first byte of the volume that it covers.
type nodeID struct {
	level int
	start int64
}

func nodeAt(level int, off int64) nodeID { return nodeID{level, off - off%wordBytes[level+1]} }

// rootOf returns the lowest inner node that covers a volume.
func rootOf(size int64) nodeID {
	level := 1
	for wordBytes[level+1] < size {
		level++
	}
	return nodeID{level: level}
}

func (id nodeID) index(off int64) int  { return int((off - id.start) / wordBytes[id.level]) }
func (id nodeID) offsetOf(i int) int64 { return id.start + int64(i)*wordBytes[id.level] }
func (id nodeID) child(i int) nodeID   { return nodeID{id.level - 1, id.offsetOf(i)} }

// position returns where the node lies in the tree's part of the file. That has room for every node in depth-first
// order, so a position does not depend on the size of the volume.
func (id nodeID) position() int64 {
	var page int64
	for level := levels - 1; level > id.level; level-- {
		page += 2 + id.start/wordBytes[level]%fanout*treePages[level-1]
	}
	return page * pageSize
}

func (id nodeID) storedSize() int64 { return int64(1+min(id.level, 1)) * pageSize }

type node struct {
	nodeID
	words [fanout]word
	// fresh is set until it is on the drive. Its page may hold anything until then.
	fresh bool
	// incomplete says that some of its sectors had no sound copy when it was read.
	incomplete bool
}

func newNode(id nodeID, all word) *node {
	n := &node{nodeID: id, fresh: true}
	for i := range n.words {
		n.words[i] = all
	}
	return n
}

func (n *node) mayHaveLoss() bool {
	return slices.Contains(n.words[:], lost) || slices.Contains(n.words[:], branchWithLoss)
}

const sealAt = 4 * sectorWords

// encode returns what is stored at an offset of the map's file.
func (n *node) encode(s seed, at int64) []byte {
	stored := make([]byte, 0, n.storedSize())
	for len(stored) < cap(stored) {
		for words := range slices.Chunk(n.words[:], sectorWords) {
			start := len(stored)
			for _, w := range words {
				stored = le.AppendUint32(stored, uint32(w))
			}
			stored = le.AppendUint32(stored, s.seal(stored[start:], at+int64(start)))
		}
	}
	return stored
}

// seal is never zero, so that a sector of zeros never passes for one that says "unwritten".
func (s seed) seal(words []byte, at int64) uint32 { return max(1, s.checksum(words, at)) }

// isSealed reports whether a sector that was read from an offset of the map's file is sound.
func (s seed) isSealed(sector []byte, at int64) bool {
	return le.Uint32(sector[sealAt:]) == s.seal(sector[:sealAt], at)
}

// decodeWords fills the start of words from one sector.
func decodeWords(words []word, sector []byte) {
	for k := range words[:sectorWords] {
		words[k] = word(le.Uint32(sector[4*k:]))
	}
}

// decodeNode takes each sector from the first copy that is sound. The words of one that has none are damaged.
func decodeNode(id nodeID, stored []byte, s seed, at int64) (n *node, copiesDiffer bool) {
	n = &node{nodeID: id}
	for i := range pageSize / disk.SectorSize {
		var sound []byte
		copies := 0
		for start := i * disk.SectorSize; start < len(stored); start += pageSize {
			words := stored[start:][:sealAt]
			if s.isSealed(stored[start:], at+int64(start)) && (sound == nil || slices.Equal(sound, words)) {
				sound, copies = words, copies+1
			}
		}
		n.incomplete = n.incomplete || sound == nil
		copiesDiffer = copiesDiffer || sound != nil && copies < len(stored)/pageSize
		if sound != nil {
			decodeWords(n.words[i*sectorWords:], sound)
			continue
		}
		for k := range sectorWords {
			n.words[i*sectorWords+k] = damaged
		}
	}
	return n, copiesDiffer
}
