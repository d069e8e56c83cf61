package source

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"hash"
	"io"
)

// checksum hashes a source file from start to end. A nil checksum accepts everything and costs nothing.
type checksum struct {
	algorithm string
	want      []byte
	hash      hash.Hash
}

func newChecksum(sum listedSum) *checksum {
	c := &checksum{algorithm: sum.algorithm, want: sum.hash, hash: sha256.New()}
	if len(sum.hash) == sha512.Size {
		c.hash = sha512.New()
	}
	return c
}

func (c *checksum) add(p []byte) {
	if c != nil {
		c.hash.Write(p)
	}
}

// addFrom hashes the next n bytes of r.
func (c *checksum) addFrom(ctx context.Context, r io.Reader, n int64) error {
	if c == nil || n == 0 {
		return nil
	}
	buf := make([]byte, min(n, minBlockSize))
	for ; n > 0; n -= int64(len(buf)) {
		if err := ctx.Err(); err != nil {
			return err
		}
		buf = buf[:min(n, int64(len(buf)))]
		if _, err := io.ReadFull(r, buf); err != nil {
			return err
		}
		c.add(buf)
	}
	return nil
}

// verifyFile hashes a whole file in a pass of its own, for the formats that are not read in the file's order.
func (c *checksum) verifyFile(ctx context.Context, file io.ReaderAt, length int64) error {
	if err := c.addFrom(ctx, io.NewSectionReader(file, 0, length), length); err != nil {
		return err
	}
	return c.verify()
}

func (c *checksum) verify() error {
	if c == nil {
		return nil
	}
	if got := c.hash.Sum(nil); !bytes.Equal(got, c.want) {
		return fault(ChecksumMismatch, "its checksum is %s:%x, not the expected %[1]s:%[3]x", c.algorithm, got, c.want)
	}
	return nil
}
