package image

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/zeebo/blake3"

	"github.com/paceline-io/paceline/internal/testenv"
)

func noise(seed byte, n int) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(p)
	return p
}

func compressible(seed byte, n int) []byte {
	p := noise(seed, n)
	for i := range p {
		p[i] = 'a' + p[i]%4
	}
	return p
}

// The hash of "abc" is BLAKE3's well-known vector.
const abc = "blake3:6437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d85"

func TestDigestVector(t *testing.T) {
	d := Sum([]byte("abc"))
	if d.String() != abc || d.Key() != 0x6437b3ac38465133 {
		t.Fatalf("digest %s, key %x", d, d.Key())
	}
	for _, want := range []Digest{d, {}} {
		var got Digest
		text, err := json.Marshal(want)
		if err := errors.Join(err, json.Unmarshal(text, &got)); err != nil || got != want {
			t.Errorf("%s came back as %s, %v", want, got, err)
		}
	}
	for _, bad := range []string{"", d.Hex(), "sha256:" + d.Hex(), abc[:69], abc + "00", abc + "\n", abc[:70] + "g",
		"blake3:" + strings.ToUpper(d.Hex())} {
		if _, err := ParseDigest(bad); err == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}

func TestStoredVectors(t *testing.T) {
	for want, text := range map[string]string{
		"abc":                      "54bf88190100000003000000616263",
		strings.Repeat("abc", 100): "e78a8831010100002c01000028b52ffd40002c005d000018616263015403022c2606",
	} {
		stored, _ := hex.DecodeString(text)
		if got, err := Decode(Sum([]byte(want)), stored); err != nil || string(got) != want {
			t.Errorf("%s decodes to %q, %v", text, got, err)
		}
	}
}

func TestRoundTrip(t *testing.T) {
	for _, n := range []int{1, 13, MinChunkSize, 128<<10 + 1, 256 << 10, MaxChunkSize} {
		for codec, plain := range map[byte][]byte{codecPlain: noise(1, n), codecZstd: compressible(2, n)} {
			d, stored := Encode(plain)
			if n >= MinChunkSize && stored[5] != codec || len(stored) > chunkHeaderSize+n {
				t.Errorf("%d bytes are stored in %d with codec %d, want codec %d", n, len(stored), stored[5], codec)
			}
			got, err := Decode(d, stored)
			clear(stored) // the result must not point into it
			if err != nil || !bytes.Equal(got, plain) {
				t.Errorf("%d bytes did not come back: %v", n, err)
			}
		}
	}
}

func TestZerosAreNeverStored(t *testing.T) {
	plain := make([]byte, MinChunkSize)
	if d, stored := Encode(plain); !d.IsZero() || stored != nil {
		t.Errorf("zeros encode to %s, %d bytes", d, len(stored))
	}
	for _, d := range []Digest{{}, blake3.Sum256(plain)} {
		if _, err := Decode(d, seal(d, codecPlain, len(plain), plain)); !errors.Is(err, ErrCorrupt) {
			t.Errorf("zeros stored as %s: %v", d, err)
		}
	}
	for i := range plain {
		plain[i] = 1
		if Sum(plain).IsZero() {
			t.Fatalf("byte %d was overlooked", i)
		}
		plain[i] = 0
	}
	if Sum(bytes.Repeat([]byte{7}, 64)).IsZero() {
		t.Error("a repeated byte was taken for zeros")
	}
}

func TestCheckFindsDamage(t *testing.T) {
	for _, plain := range [][]byte{noise(1, 300), compressible(1, 1000)} {
		d, stored := Encode(plain)
		if err := Check(d, stored); err != nil {
			t.Fatal(err)
		}
		if err := Check(Sum([]byte("other")), stored); !errors.Is(err, ErrCorrupt) {
			t.Errorf("under another name: %v", err)
		}
		for bit := range 8 * len(stored) {
			damaged := bytes.Clone(stored)
			damaged[bit/8] ^= 1 << (bit % 8)
			if flip, cut := Check(d, damaged), Check(d, stored[:bit/8]); !errors.Is(flip, ErrCorrupt) || !errors.Is(cut, ErrCorrupt) {
				t.Fatalf("bit %d flipped: %v; cut there: %v", bit, flip, cut)
			}
		}
	}
}

func TestDecodeRefusesWrongContentUnderARightCRC(t *testing.T) {
	plain := compressible(1, MinChunkSize)
	d, stored := Encode(plain)
	frame := stored[chunkHeaderSize:]
	huge, err := compressors.New().(*compressor).compress(bytes.Repeat([]byte{1}, 4*MaxChunkSize))
	if err != nil {
		t.Fatal(err)
	}
	for name, forged := range map[string][]byte{
		"other content":       seal(d, codecPlain, 3, []byte("abc")),
		"length too small":    seal(d, codecZstd, len(plain)-1, frame),
		"length too large":    seal(d, codecZstd, len(plain)+1, frame),
		"length over the cap": seal(d, codecZstd, 4*MaxChunkSize, huge),
		"expands too far":     seal(d, codecZstd, MaxChunkSize, huge),
		"two frames":          seal(d, codecZstd, len(plain), bytes.Repeat(frame, 2)),
		"not zstd":            seal(d, codecZstd, len(plain), plain[:100]),
		"unknown codec":       seal(d, 9, len(plain), plain),
	} {
		if _, err := Decode(d, forged); !errors.Is(err, ErrCorrupt) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestNewerChunkIsNotCorrupt(t *testing.T) {
	d, stored := Encode([]byte("abc"))
	stored[4]++
	binary.LittleEndian.PutUint32(stored, storedCRC(d, stored))
	if _, err := Decode(d, stored); !errors.Is(err, errors.ErrUnsupported) || errors.Is(err, ErrCorrupt) {
		t.Fatal(err)
	}
}

func TestCodersCrossSynctestBubbles(t *testing.T) {
	use := func(t *testing.T) {
		if _, err := Decode(Encode(compressible(1, 256<<10))); err != nil {
			t.Fatal(err)
		}
	}
	for compressors.Get().(*compressor).frame.Cap() > 0 { // so that the first bubble makes its own
		continue
	}
	testenv.InVirtualTime(t, use)
	testenv.InVirtualTime(t, use)
	use(t)
}

func FuzzDecode(f *testing.F) {
	_, stored := Encode(compressible(1, 1000))
	f.Add(byte(codecZstd), uint32(1000), stored[chunkHeaderSize:])
	f.Add(byte(codecPlain), uint32(3), []byte("abc"))
	f.Fuzz(func(t *testing.T, codec byte, length uint32, payload []byte) {
		d := Sum(compressible(1, 1000))
		plain, err := Decode(d, seal(d, codec, int(length), payload))
		if err == nil && !bytes.Equal(plain, compressible(1, 1000)) || err != nil && !errors.Is(err, ErrCorrupt) {
			t.Fatalf("got %d bytes, %v", len(plain), err)
		}
	})
}
