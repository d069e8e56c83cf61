package source

import (
	"bufio"
	"io"
	"log/slog"
	"sync"

	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/zstd"
	"github.com/lima-vm/go-qcow2reader/image/qcow2"
	qcow2log "github.com/lima-vm/go-qcow2reader/log"
)

// configureLibrary replaces the library's decompressors and logger, which it keeps for the whole process.
//
// It calls Read once on each and starts the cluster again for whatever is missing. Its own deflate gives 32 KiB for
// each Read, so a cluster of 2 MiB would be decompressed 32 times over. These fill the buffer, and are reused.
var configureLibrary = sync.OnceFunc(func() {
	qcow2log.SetWarnFunc(func(message string) { slog.Debug("go-qcow2reader", "warning", message) })
	qcow2.SetDecompressor(qcow2.CompressionTypeZlib, pooled(func() (decompressor, error) {
		return inflater{flate.NewReader(nil)}, nil
	}))
	qcow2.SetDecompressor(qcow2.CompressionTypeZstd, pooled(func() (decompressor, error) {
		// At a concurrency of one there is no goroutine to stop, and no reading ahead into the next cluster.
		return zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(4<<maxClusterBits))
	}))
})

type decompressor interface {
	io.Reader
	Reset(io.Reader) error
}

type inflater struct{ io.Reader }

func (i inflater) Reset(r io.Reader) error { return i.Reader.(flate.Resetter).Reset(r, nil) }

// clusterReader reads one compressed cluster. Closing it returns it to its pool.
type clusterReader struct {
	pool         *sync.Pool
	input        *bufio.Reader
	decompressor decompressor
}

func pooled(create func() (decompressor, error)) qcow2.Decompressor {
	pool := new(sync.Pool)
	return func(compressed io.Reader) (io.ReadCloser, error) {
		r, ok := pool.Get().(*clusterReader)
		if !ok {
			d, err := create()
			if err != nil {
				return nil, err
			}
			r = &clusterReader{pool: pool, input: bufio.NewReaderSize(nil, 32<<10), decompressor: d}
		}
		r.input.Reset(compressed)
		return r, r.decompressor.Reset(r.input)
	}
}

func (r *clusterReader) Read(p []byte) (int, error) { return io.ReadFull(r.decompressor, p) }

func (r *clusterReader) Close() error {
	r.input.Reset(nil)
	r.pool.Put(r)
	return nil
}
