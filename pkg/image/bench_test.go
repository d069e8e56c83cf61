package image

import (
	"crypto/sha256"
	"testing"

	"github.com/zeebo/blake3"
)

func BenchmarkHash(b *testing.B) {
	for name, sum := range map[string]func([]byte) [32]byte{"sha256": sha256.Sum256, "blake3": blake3.Sum256} {
		b.Run(name, func(b *testing.B) {
			chunk := make([]byte, 256<<10)
			b.SetBytes(int64(len(chunk)))
			for b.Loop() {
				sum(chunk)
			}
		})
	}
}
