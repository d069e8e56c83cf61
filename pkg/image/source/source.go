// Package source turns a disk image that someone else made into chunks.
//
// Nothing about a source is trusted. Its format is told from its content, never from a name or a content type. What
// cannot be read exactly is refused by name, because an archive or an error page taken for a raw disk would import
// without complaint and never boot. Memory stays bounded whatever sizes the source claims.
//
// Chunks are handed out while the source is still being read, and its length and checksum are proved only at the end.
// They form an image once [Source.Read] has returned nil, and not before.
package source

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"

	"github.com/paceline-io/paceline/pkg/image"
)

// Options adjust how a source is read. The zero value is usable.
type Options struct {
	// Checksum is "sha256:" or "sha512:" and the hash of the source file in hex. Empty skips the check.
	Checksum string
	// ScratchDir holds a downloaded qcow2, in a file without a name. Empty means [os.TempDir].
	ScratchDir string
	// Client makes the request. Nil means [http.DefaultClient].
	Client *http.Client
	// Progress is told how many bytes of the source file are done, and how many there are: 0 while unknown. A qcow2
	// from a URL counts twice, once as [OpenURL] downloads it and once as [Source.Read] converts it. Calls come from
	// the goroutine that called those, and done never falls.
	Progress func(done, total int64)
}

// Chunk is one non-zero chunk of the image.
type Chunk struct {
	Index  int64
	Digest image.Digest
	// Stored is the form that [image.Encode] gives. The receiver may keep it.
	Stored []byte
}

// Info describes a source that was read to its end.
type Info struct {
	// Format is "raw" or "qcow2".
	Format string
	// Size is the virtual size in bytes.
	Size int64
	// Warnings are doubts that do not stop the import.
	Warnings []string
}

// errEnd follows a disk's last block. It is not io.EOF, which a read past the end of a truncated file returns.
var errEnd = errors.New("end of the disk")

// disk is the virtual disk inside a source file, read once from start to end in blocks of equal size.
type disk interface {
	// granule is the least block size at which nothing is decoded twice, a power of two.
	granule() int
	// next moves on to the next block that may hold data, or returns errEnd. The block is in buf, padded with zeros,
	// once load has returned, or at once if load is nil. Loads run concurrently with each other and with next.
	next(ctx context.Context, buf []byte) (offset int64, load func() error, err error)
	// finish makes the checks that have to wait for the last block.
	finish(ctx context.Context) (Info, error)
}

// origin is where a source file's bytes come from.
type origin interface {
	// interrupt makes a blocked read return.
	interrupt()
	// verify returns an error if the bytes read may not all be of one version of the file.
	verify() (warnings []string, err error)
	close() error
}

// Source is an opened image. It can be read once, and must be closed.
type Source struct {
	name   string // safe to show
	origin origin
	disk   disk
	size   atomic.Int64
	used   bool

	progress   func(done, total int64)
	length     int64 // of the source file, 0 if unknown
	downloaded int64 // progress made before Read
}

// Size returns the virtual size in bytes, or 0 while it is unknown. It may be called during [Source.Read].
func (s *Source) Size() int64 { return s.size.Load() }

// Read calls emit for each non-zero chunk, in order and from the calling goroutine, while all cores hash and compress
// the chunks ahead. It returns nil only if the source was whole and matched its checksum. A fault of the source is an
// [*Error]; an error of emit or ctx comes back as it is.
func (s *Source) Read(ctx context.Context, chunkSize int, emit func(Chunk) error) (Info, error) {
	if err := image.CheckChunkSize(chunkSize); err != nil {
		return Info{}, err
	}
	if s.used {
		return Info{}, errors.New("the source was already read or closed")
	}
	s.used = true
	if err := s.convert(ctx, chunkSize, emit); err != nil {
		return Info{}, err
	}
	warnings, err := s.origin.verify()
	if err != nil {
		return Info{}, blame(ctx, s.name, err)
	}
	info, err := s.disk.finish(ctx)
	if err != nil {
		return Info{}, blame(ctx, s.name, err)
	}
	info.Warnings = append(info.Warnings, warnings...)
	s.size.Store(info.Size)
	if s.length == 0 {
		s.length = info.Size
	}
	s.reached(info.Size)
	return info, nil
}

// Close releases the connection, file or scratch space. It must not be called during [Source.Read].
func (s *Source) Close() error {
	o := s.origin
	s.origin, s.used = nil, true
	if o == nil {
		return nil
	}
	return o.close()
}

// reached reports that the virtual disk is done up to offset, as the same share of the source file.
func (s *Source) reached(offset int64) {
	if s.progress == nil {
		return
	}
	if size := s.Size(); size > 0 && size != s.length {
		offset = int64(float64(offset) / float64(size) * float64(s.length))
	}
	if s.length > 0 {
		offset = min(offset, s.length)
	}
	s.progress(s.downloaded+offset, s.downloaded+s.length)
}
