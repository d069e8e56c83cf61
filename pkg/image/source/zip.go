package source

import (
	"archive/zip"
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"math"
	"strings"

	"github.com/klauspost/compress/flate"

	"github.com/paceline-io/paceline/pkg/image/source/internal/deflate64"
)

// The compression methods of zip that the standard library does not name, and the flags of a member.
const (
	zipDeflate64 = 9
	zipBzip2     = 12
	zipLZMA      = 14
	zipZstd      = 93
	zipXZ        = 95

	zipEncrypted = 1 << 0
)

// zipMembers reads a zip archive by its central directory, which is at its end.
type zipMembers struct {
	archive *zip.Reader
	at      int
	reading io.Closer
}

// openZip opens the disk in a zip archive. Members can be looked at cheaply, so several disks are refused at once.
func (s *Source) openZip(ctx context.Context, file io.ReaderAt, length int64, around packaging) error {
	z, err := newZipMembers(file, length)
	if err != nil {
		return err
	}
	if err := (&selection{next: z.next, wanted: around.member}).finish(ctx); err != nil {
		return err
	}
	z.at = 0
	return s.openArchive(ctx, z.next, around)
}

func newZipMembers(file io.ReaderAt, length int64) (*zipMembers, error) {
	limited := &limitedReaderAt{file, maxArchiveIndex}
	archive, err := zip.NewReader(limited, length)
	switch {
	case limited.left < 0:
		return nil, indexTooLarge(zipArchive)
	case errors.Is(err, zip.ErrFormat) && !hasZipEnd(file, length):
		return nil, fault(SourceTruncated, "the zip archive is truncated, or is one part of several: it has no central directory")
	case err != nil && !errors.Is(err, zip.ErrInsecurePath): // no name is ever used as a path
		return nil, zipFault(err)
	}
	limited.left = math.MaxInt64
	archive.RegisterDecompressor(zip.Deflate, flate.NewReader)
	for method, decode := range map[uint16]func(*bufio.Reader) (io.Reader, error){
		zipDeflate64: decodeDeflate64, zipBzip2: decodeBzip2, zipZstd: decodeZstd, zipXZ: decodeXZ,
	} {
		archive.RegisterDecompressor(method, zipDecompressor(decode))
	}
	return &zipMembers{archive: archive}, nil
}

func decodeDeflate64(r *bufio.Reader) (io.Reader, error) { return deflate64.NewReader(r), nil }

// hasZipEnd looks for the record that ends a zip archive, which a comment of up to 64 KiB may follow.
func hasZipEnd(file io.ReaderAt, length int64) bool {
	const recordSize = 22
	tail := make([]byte, min(length, recordSize+64<<10))
	n, _ := file.ReadAt(tail, length-int64(len(tail))) // this only chooses between two messages
	at := bytes.LastIndex(tail[:n], []byte("PK\x05\x06"))
	return at >= 0 && at+recordSize <= n
}

func (z *zipMembers) next() (*member, error) {
	if z.reading != nil {
		_ = z.reading.Close() // it was only read
		z.reading = nil
	}
	for z.at < len(z.archive.File) {
		file := z.archive.File[z.at]
		z.at++
		if file.Mode().IsDir() || strings.HasSuffix(file.Name, `\`) {
			continue
		}
		// zip records what it read from a pipe or a device with that mode, and with its content.
		return &member{
			name: cleanName(file.Name), size: int64(min(file.UncompressedSize64, math.MaxInt64)),
			link: file.Mode()&fs.ModeSymlink != 0, verified: file.CRC32 != 0,
			open: func() (io.Reader, error) { return z.open(file) },
		}, nil
	}
	return nil, nil
}

func (z *zipMembers) open(file *zip.File) (io.Reader, error) {
	if file.Flags&zipEncrypted != 0 {
		return nil, encryptedArchive(zipArchive)
	}
	if file.Method == zipLZMA { // whose decoder must be told the size
		z.archive.RegisterDecompressor(zipLZMA, zipDecompressor(func(r *bufio.Reader) (io.Reader, error) {
			var header [9]byte // a version and a length in two bytes each, then the properties
			if _, err := io.ReadFull(r, header[:]); err != nil {
				return nil, err
			}
			return decodeLZMA(header[4:], file.UncompressedSize64, r)
		}))
	}
	content, err := file.Open()
	switch {
	case errors.Is(err, zip.ErrAlgorithm):
		return nil, fault(UnsupportedFormat, "the zip archive uses compression method %d, which is not read; unpack it with `7z x FILE`", file.Method)
	case err != nil:
		return nil, zipFault(err)
	}
	z.reading = content
	return explained{content, zipFault}, nil
}

func zipDecompressor(decode func(*bufio.Reader) (io.Reader, error)) zip.Decompressor {
	return func(r io.Reader) io.ReadCloser {
		decoder, err := decode(bufio.NewReaderSize(r, 64<<10))
		return io.NopCloser(&watched{reader: decoder, err: unexpected(err)})
	}
}

// unexpected keeps an early end from passing for a clean one.
func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func zipFault(err error) error { return indexedFault(zipArchive, err) }
