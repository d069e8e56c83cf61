package placement

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"strings"
	"testing"
)

// These vectors pin format 1. If they fail, stored chunks would be looked for in the wrong places.
var vectors = []struct {
	history [][]Node
	text    string
	holders map[uint64]string // three copies
	sum     uint32            // CRC-32 of the names of three copies for the keys below 100,000
}{
	{
		history: [][]Node{{{"a", 1}, {"b", 2}}, {{"a", 1}, {"b", 2}, {"c", 5}, {"d", 3}, {"e", 1}}, {{"a", 4}, {"c", 5}, {"d", 3}, {"e", 1}}},
		text:    "UExQVAEBBA4BBAFhAAT22JOKu/bEsScABAUBYwAFlc7Y64mT9pwxAQIGBwFkAAPY4s6n7NiTxR0ICQFlAAGd9sTizp2x7AkK9iNc1g==",
		holders: map[uint64]string{0: "cda", 1: "ced", 2: "acd", 1 << 32: "eca", math.MaxUint64: "ecd"},
		sum:     0x9cf6b620,
	},
	{
		history: [][]Node{{{"a", 1}, {"b", math.MaxUint64}, {"c", 2}, {"d", 3}}},
		text:    "UExQVAEBAw8BBAFhAAEAAWIA////////////Af7/////////fwABAgMBYwACAQQBZAADAQW2xNS5",
		holders: map[uint64]string{0: "bcd", 1: "bcd", 2: "bca", 1 << 32: "bdc", math.MaxUint64: "bdc"},
		sum:     0xa5c15640,
	},
}

func TestVectors(t *testing.T) {
	// The first outputs of SplitMix64 from the seed 0.
	for level, want := range []uint64{0xe220a8397b1dcdaf, 0x6e789e6aa1b965f4, 0x06c45d188009454f} {
		if got := hashPoint(0, 0, level); got != want {
			t.Errorf("point %d is %#x, want %#x", level, got, want)
		}
	}
	for _, v := range vectors {
		derived := new(Table)
		for _, nodes := range v.history {
			derived = must(derived.Update(nodes))
		}
		if got := string(must(derived.MarshalText())); got != v.text {
			t.Errorf("%v encodes as %s", v.history, got)
		}
		var decoded *Table
		if err := json.Unmarshal([]byte(`"`+v.text+`"`), &decoded); err != nil {
			t.Fatal(err)
		}
		for key, want := range v.holders {
			if got := strings.Join(decoded.Locate(nil, key, 3), ""); got != want {
				t.Errorf("key %#x is on %s, want %s", key, got, want)
			}
		}
		var all []string
		for key := range uint64(100_000) {
			all = decoded.Locate(all, key, 3)
		}
		if got := crc32.ChecksumIEEE([]byte(strings.Join(all, ""))); got != v.sum {
			t.Errorf("the holders sum to %#x, want %#x", got, v.sum)
		}
	}
}

func TestThousandNodesAreCompact(t *testing.T) {
	nodes := mixed(1000)
	for i := range nodes {
		nodes[i].Name = fmt.Sprintf("ip-10-20-%d-%d.eu-central-1.compute.internal", i/250, i%250)
	}
	size := len(must(must(New(nodes)).MarshalText()))
	t.Logf("%d bytes as text", size)
	if size > 128<<10 {
		t.Errorf("the table takes %d bytes", size)
	}
}

func sealed(body []byte) []byte {
	return binary.BigEndian.AppendUint32(slices.Clone(body), crc32.Checksum(body, castagnoli))
}

func TestInvalidTablesAreRefused(t *testing.T) {
	valid := must(must(New(sized(1, 2, 5))).MarshalBinary())
	body := valid[:len(valid)-crc32.Size]
	patched := func(at int, values ...byte) []byte {
		return sealed(slices.Concat(body[:at], values, body[at+1:]))
	}
	broken := func(change func(*Table)) []byte {
		table := must(New(sized(1, 2, 5)))
		change(table)
		return must(table.MarshalBinary())
	}
	for want, data := range map[string][]byte{
		"not a placement table":    patched(0, 'X'),
		"format 2 is newer":        patched(4, 2),
		"strategy 2 needs a newer": patched(5, 2),
		"range bits: 60 is not":    patched(6, 60),
		"levels: 64 is not":        patched(7, 64),
		"malformed":                patched(8, 0x82, 0),
		"count of nodes: 0 is not": patched(9, 0),
		"name: truncated":          patched(10, 127),
		"has a zone":               patched(17, 1, 'z'),
		"follow the last node":     sealed(append(slices.Clone(body), 0)),
		"wrong checksum":           append(slices.Clone(body), 0, 0, 0, 0),
		"levels are too few":       broken(func(t *Table) { t.levels = 8 }),
		"does not exist":           broken(func(t *Table) { t.fallback = 3 }),
		"out of order":             broken(func(t *Table) { t.members[0].Name = "z" }),
		"is used twice":            broken(func(t *Table) { t.members[0].ranges = t.members[1].ranges[:1] }),
		"range: 8 is not":          broken(func(t *Table) { t.members[0].ranges = []uint32{8} }),
		"its capacity calls for":   broken(func(t *Table) { t.members[0].length++ }),
		"ranges are too few": broken(func(t *Table) {
			t.rangeBits = 2
			t.members[0].ranges, t.members[1].ranges, t.members[2].ranges = []uint32{0}, []uint32{1}, []uint32{2, 3}
		}),
	} {
		table := must(New(sized(7)))
		if err := table.UnmarshalBinary(data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
		if !slices.Equal(table.Nodes(), sized(7)) {
			t.Errorf("%s: the refused table replaced the old one", want)
		}
	}
	for n := range body {
		if new(Table).UnmarshalBinary(sealed(body[:n])) == nil {
			t.Errorf("accepted the first %d bytes", n)
		}
	}
	if new(Table).UnmarshalText([]byte("not base64")) == nil {
		t.Error("accepted text that is not base64")
	}
	if _, err := new(Table).MarshalText(); err == nil {
		t.Error("encoded a table without nodes")
	}
}

// FuzzDecode seals its input, so that the checksum does not stop it at the door.
func FuzzDecode(f *testing.F) {
	for _, nodes := range [][]Node{sized(1), sized(1, math.MaxUint64), mixed(5)} {
		data := must(must(New(nodes)).MarshalBinary())
		f.Add(data[:len(data)-crc32.Size])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		var table Table
		if table.UnmarshalBinary(sealed(body)) != nil {
			return
		}
		if !bytes.Equal(must(table.MarshalBinary()), sealed(body)) {
			t.Error("the table has two encodings")
		}
		next := must(table.Update(mixed(9)))
		if err := new(Table).UnmarshalBinary(must(next.MarshalBinary())); err != nil {
			t.Errorf("its successor is invalid: %v", err)
		}
		if got := table.Locate(nil, 1, 2); len(got) != min(2, len(table.members)) {
			t.Errorf("two copies are on %v", got)
		}
	})
}
