//go:build !linux

package slots

type mapping struct{}

func (*mapping) read(*Reader, Chunk, []byte, int, []byte) bool { return false }
