// Package source turns a disk image that someone else made into chunks.
//
// Nothing about a source is trusted. Its format is told from its content, never from a name or a content type. What
// cannot be read exactly is refused by name, because an error page taken for a raw disk would import
// without complaint and never boot. Memory stays bounded whatever sizes the source claims.
//
// Chunks are handed out while the source is still being read, and its length and checksum are proved only at the end.
// They form an image once [Source.Read] has returned nil, and not before.
package source

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"sync/atomic"

	"github.com/paceline-io/paceline/pkg/image"
)

// Options adjust how a source is read. The zero value is usable.
type Options struct {
	// Checksum is the SHA-256 or SHA-512 of the source file, before any decompression. In a registry that is the file
	// that holds the disk. It may be the hash in hex, with or without "sha256:" or "sha512:", one or more lines as
	// sha256sum writes them in either style, or the URL of a file of such lines. Empty skips the check.
	Checksum string
	// ChecksumComputed means that Checksum was taken from the file as it is, and did not come from its maker. It then
	// guards the transfer, and does not prove that the file is complete.
	ChecksumComputed bool
	// Member names the disk in an archive, an artifact or a container image that holds several.
	Member string
	// ScratchDir holds downloads and conversions, in files without a name. Empty means [os.TempDir].
	ScratchDir string
	// ScratchLimit bounds the bytes put there. Zero means [DefaultScratchLimit].
	ScratchLimit int64

	Credentials Credentials
	// CA holds certificates in PEM form, which are trusted beside the system's.
	CA []byte
	// Architecture chooses an image from a registry's index. Empty means that of this machine.
	Architecture string
	// PlainHTTP allows a registry without TLS. One on loopback needs no leave.
	PlainHTTP bool
	// Dial connects to an IP address and port that have passed the check for link-local addresses. Nil means the
	// network, through the proxy that the environment names, if any.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// Resolve looks up a host. Nil means [net.Resolver.LookupNetIP].
	Resolve func(ctx context.Context, network, host string) ([]netip.Addr, error)

	// Progress is told how many bytes of the source file are done, and how many there are: 0 while unknown. A file
	// that is copied to scratch space counts twice, once as it is opened and once as [Source.Read] converts it. Calls
	// come from the goroutine that called those, and done never falls.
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
	// Format is "raw", "qcow2", "vmdk", "vdi", "vhd" or "vhdx". An ISO is raw.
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
	// verify returns an error if the bytes read may not all be of one version of the file. unproved means that a
	// broken transfer would have looked the same as a whole one.
	verify() (unproved bool, err error)
	close() error
}

// Source is an opened image. It can be read once, and must be closed.
type Source struct {
	name     string      // safe to show
	sums     []listedSum // from the user
	sum      *checksum   // of the source file; nil once verified
	scratch  scratch
	origin   origin
	streams  []*unwrapped // the decompressors that have read from an origin, outermost first
	closers  []func()     // of what else reads from the origin
	disk     disk
	format   string // the source's, if disk is a conversion of it
	warnings []string
	size     atomic.Int64
	used     bool

	interrupted atomic.Bool
	chosen      bool // a file in a registry has been taken for the disk, so no other is tried
	selfProving bool // a checksum, a wrapper or an archive would show a cut

	progress   func(done, total int64)
	length     int64    // of the file that is being read, 0 if unknown
	downloaded int64    // progress made before that file
	stream     *metered // that file, if disk reads it in order
}

// open returns a source that prepare has given its origin and its disk. site is the source's URL, if it has one.
func open(ctx context.Context, name string, site *url.URL, o Options, prepare func(*Source, packaging) error) (*Source, error) {
	sums, err := loadSums(ctx, site, o)
	if err != nil {
		return nil, err
	}
	s := &Source{name: name, sums: sums, progress: o.Progress}
	s.scratch = scratch{dir: o.ScratchDir, limit: cmp.Or(o.ScratchLimit, DefaultScratchLimit)}
	defer context.AfterFunc(ctx, func() { s.interrupted.Store(true) })()
	if err := prepare(s, packaging{member: cleanName(o.Member), verified: len(sums) > 0 && !o.ChecksumComputed}); err != nil {
		_ = s.Close()
		return nil, blame(ctx, s.name, err)
	}
	return s, nil
}

// useChecksumOf takes the user's checksum for the source file, which has the given path, or none.
func (s *Source) useChecksumOf(path string) error {
	if len(s.sums) == 0 {
		return nil
	}
	sum, err := findSum(s.sums, path)
	if err != nil {
		return err
	}
	s.sum = newChecksum(sum)
	return nil
}

// moveTo makes a scratch file the origin. It returns the error of filling that file, or else any that the old origin
// has with what was read from it.
func (s *Source) moveTo(file *os.File, err error) error {
	old := s.origin
	s.stopReaders()
	if _, changed := old.verify(); changed != nil {
		err = changed
	}
	_ = old.close() // it was only read
	s.origin = &localFile{file: file}
	return err
}

// stopReaders returns once no other goroutine or process reads from the origin.
func (s *Source) stopReaders() {
	s.origin.interrupt()
	for _, stream := range s.streams {
		stream.stop()
	}
	for _, stop := range s.closers {
		stop()
	}
	s.closers = nil
}

func (s *Source) closeOrigin() error {
	if s.origin == nil {
		return nil
	}
	s.stopReaders()
	err := s.origin.close()
	s.origin = nil
	return err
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
	unproved, err := s.origin.verify()
	if err != nil {
		return Info{}, blame(ctx, s.name, err)
	}
	info, err := s.disk.finish(ctx)
	if err != nil {
		return Info{}, blame(ctx, s.name, err)
	}
	for _, stream := range s.streams {
		s.warnings = append(s.warnings, stream.warnings()...)
	}
	info.Warnings = slices.Concat(s.warnings, info.Warnings)
	if unproved && !s.selfProving {
		info.Warnings = append(info.Warnings,
			"the server marked the end only by closing the connection, so a broken download could go unnoticed; give a checksum")
	}
	info.Format = cmp.Or(s.format, info.Format)
	s.size.Store(info.Size)
	if s.stream != nil {
		s.length = max(s.length, s.streamed())
	}
	s.report(s.downloaded+s.length, s.downloaded+s.length)
	return info, nil
}

// Close releases the connection, file or scratch space. It must not be called during [Source.Read].
func (s *Source) Close() error {
	s.used = true
	s.interrupted.Store(true)
	return s.closeOrigin()
}

// streamed returns how much of the file has been read. An archive's reader may read some parts twice.
func (s *Source) streamed() int64 {
	if s.length == 0 {
		return s.stream.read.Load()
	}
	return min(s.stream.read.Load(), s.length)
}

// reached reports that the virtual disk is done up to offset, as the same share of the source file.
func (s *Source) reached(offset int64) {
	if s.stream != nil {
		s.report(s.downloaded+s.streamed(), s.downloaded+s.length)
		return
	}
	share := min(1, float64(offset)/float64(s.Size()))
	s.report(s.downloaded+int64(share*float64(s.length)), s.downloaded+s.length)
}

func (s *Source) report(done, total int64) {
	if s.progress != nil {
		s.progress(done, total)
	}
}
