package deflate64

import (
	"archive/zip"
	"bytes"
	"compress/flate"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// mixture has noise, runs, bytes of very unequal frequency, and repeats from all over the window.
func mixture(size int) (content []byte) {
	random := rand.New(rand.NewPCG(1, 2))
	for len(content) < size {
		kind, length, distance := random.IntN(4), 1+random.IntN(1<<random.IntN(17)), 1+random.IntN(window)
		for range length {
			switch {
			case kind == 0:
				content = append(content, byte(random.Uint32()))
			case kind == 1:
				content = append(content, byte(6*random.ExpFloat64()))
			case kind == 2 && distance <= len(content):
				content = append(content, content[len(content)-distance])
			default:
				content = append(content, 0)
			}
		}
	}
	return content[:size]
}

// by7zip returns the stream that 7-Zip makes of content.
func by7zip(t testing.TB, content []byte, level string) []byte {
	testenv.NeedPrograms(t, "7z")
	file := filepath.Join(t.TempDir(), "a")
	if err := os.WriteFile(file, content, 0o600); err != nil {
		t.Fatal(err)
	}
	must(exec.Command("7z", "a", "-tzip", "-mm=deflate64", level, file+".zip", file).Output())
	archive := must(os.ReadFile(file + ".zip"))
	member := must(zip.NewReader(bytes.NewReader(archive), int64(len(archive)))).File[0]
	if member.Method != 9 {
		t.Fatalf("7z used method %d", member.Method)
	}
	return must(io.ReadAll(must(member.OpenRaw())))
}

func decode(stream []byte) ([]byte, error) {
	return io.ReadAll(io.LimitReader(NewReader(bytes.NewReader(stream)), 4<<20))
}

func TestReadsWhat7zipWrites(t *testing.T) {
	for _, content := range [][]byte{mixture(1 << 20), bytes.Repeat([]byte("abc"), 40)} {
		for _, level := range []string{"-mx=1", "-mx=5"} {
			if got, err := decode(by7zip(t, content, level)); err != nil || !bytes.Equal(got, content) {
				t.Errorf("%s gives %d of %d bytes, and %v", level, len(got), len(content), err)
			}
		}
	}
}

// 7-Zip never writes the length code 285, so these streams are spelt out in the fixed code.
func TestLongestAndFarthestMatch(t *testing.T) {
	const (
		lastFixedBlock = "110"
		a, b           = "10010001", "10010010"
		longest        = "11000101" + "1111111111111111"
		fillsWindow    = "11000101" + "1101111111111111" // with two literals
		three          = "0000001"
		nearest        = "00000"
		farthest       = "11111" + "11111111111111"
		end            = "0000000"
	)
	pack := func(bits string) []byte {
		stream := make([]byte, (len(bits)+7)/8)
		for i, bit := range bits {
			stream[i/8] |= byte(bit-'0') << (i % 8)
		}
		return stream
	}
	got, err := decode(pack(lastFixedBlock + a + longest + nearest + b + a + fillsWindow + nearest + three + farthest + end))
	want := slices.Concat(bytes.Repeat([]byte("a"), 1+longestMatch), []byte("b"), bytes.Repeat([]byte("a"), window-1), []byte("baa"))
	if err != nil || !bytes.Equal(got, want) {
		t.Errorf("got %d bytes, want %d: %v", len(got), len(want), err)
	}
	if _, err := decode(pack(lastFixedBlock + a + three + farthest + end)); !errors.Is(err, ErrCorrupt) {
		t.Errorf("a match from before the start gives %v", err)
	}
}

func TestCutStreamGivesOnlyRightBytes(t *testing.T) {
	content := bytes.Repeat(mixture(700), 3)
	stream := by7zip(t, content, "-mx=5")
	for length := range stream {
		if got, err := decode(stream[:length]); !errors.Is(err, io.ErrUnexpectedEOF) || !bytes.HasPrefix(content, got) {
			t.Fatalf("%d of %d bytes give %d, and %v", length, len(stream), len(got), err)
		}
	}
}

// FuzzReader takes any bytes as a stream. It also takes them as content for Deflate without matches, which is Deflate64 too.
func FuzzReader(f *testing.F) {
	f.Add(by7zip(f, bytes.Repeat(mixture(700), 3), "-mx=5"))
	f.Add(by7zip(f, bytes.Repeat([]byte("abc"), 40), "-mx=1"))
	f.Fuzz(func(t *testing.T, input []byte) {
		if _, err := decode(input); err != nil && !errors.Is(err, ErrCorrupt) && !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Fatal(err)
		}
		for _, level := range []int{flate.NoCompression, flate.HuffmanOnly} {
			var stream bytes.Buffer
			writer := must(flate.NewWriter(&stream, level))
			must(writer.Write(input))
			if err := writer.Close(); err != nil {
				t.Fatal(err)
			}
			if got, err := decode(stream.Bytes()); err != nil || !bytes.Equal(got, input) {
				t.Fatalf("level %d gives %d of %d bytes, and %v", level, len(got), len(input), err)
			}
		}
	})
}
