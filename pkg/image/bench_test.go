package image

import (
	"crypto/sha256"
	"testing"

	"github.com/zeebo/blake3"
)

const benchChunkSize = 256 << 10

func BenchmarkHash(b *testing.B) {
	for name, sum := range map[string]func([]byte) [32]byte{"sha256": sha256.Sum256, "blake3": blake3.Sum256} {
		b.Run(name, func(b *testing.B) {
			chunk := noise(1, benchChunkSize)
			b.SetBytes(benchChunkSize)
			for b.Loop() {
				sum(chunk)
			}
		})
	}
}

func BenchmarkChunk(b *testing.B) {
	plain := compressible(1, benchChunkSize)
	d, stored := Encode(plain)
	for name, step := range map[string]func() error{
		"encode": func() error { Encode(plain); return nil },
		"decode": func() error { _, err := Decode(d, stored); return err },
		"check":  func() error { return Check(d, stored) },
	} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(benchChunkSize)
			b.ReportAllocs()
			for b.Loop() {
				if err := step(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
