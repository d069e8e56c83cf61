package source

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/klauspost/compress/zstd"
	"github.com/mikelolasagasti/xz"
	"github.com/pierrec/lz4/v4"

	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// maxWrappers allows for a server that compresses a compressed file once more, or a compressed disk in a
	// compressed archive.
	maxWrappers = 2
	// maxWindow bounds a decompressor's memory. It covers xz -9, zstd --ultra -22 and zstd --long.
	maxWindow = 128 << 20

	xzMagic  = "\xfd7zXZ\x00"
	lz4Magic = "\x04\x22\x4d\x18"
)

// wrapper is a compression of a whole file.
type wrapper struct {
	name string
	// decode starts no goroutine, so its result needs no closing.
	decode func(*bufio.Reader) (io.Reader, error)
	// program, if it is installed, is used in place of decode, which takes about twice as long.
	program []string
	// checked means that the stream ends with a hash of its content.
	checked bool
	// boundary is nil if the decoder counts streams itself, or if they are not checked anyway.
	boundary boundaryFinder
}

// wrapperOf returns the compression of a file that starts with head, or nil.
func wrapperOf(head []byte) *wrapper {
	const contentChecksum = 1 << 2 // in the fifth byte of a frame, for both zstd and lz4
	if isTarHeader(head) {         // which starts with a name, and that may look like anything
		return nil
	}
	frame, skipped := afterSkippableFrames(head)
	checked := len(frame) > 4 && frame[4]&contentChecksum != 0
	switch {
	case magic{0, gzipMagic}.in(head):
		return &wrapper{name: "gzip", decode: decodeGzip, checked: true}
	case magic{0, xzMagic}.in(head):
		return &wrapper{name: "xz", decode: decodeXZ, program: xzProgram, checked: len(head) > 7 && head[7] != 0, boundary: findXZBoundary}
	// The marker of the first block, or of the end of an empty stream, follows "BZh" and a digit.
	case magic{0, "BZh"}.in(head) && (magic{4, "1AY&SY"}.in(head) || magic{4, "\x17\x72\x45\x38\x50\x90"}.in(head)):
		return &wrapper{name: "bzip2", decode: decodeBzip2, program: bzip2Program, checked: true, boundary: findBzip2Boundary}
	case magic{0, lz4Magic}.in(frame):
		return &wrapper{name: "lz4", decode: decodeLZ4, checked: checked, boundary: findFrameBoundary}
	case magic{0, "\x02\x21\x4c\x18"}.in(frame): // the legacy frame, which does not even mark its end
		return &wrapper{name: "lz4", decode: decodeLZ4}
	case magic{0, "\x28\xb5\x2f\xfd"}.in(frame), skipped:
		return &wrapper{name: "zstd", decode: decodeZstd, checked: checked, boundary: findFrameBoundary}
	}
	return nil
}

// afterSkippableFrames passes over the frames without content that zstd and lz4 share, such as pzstd starts with.
func afterSkippableFrames(head []byte) (rest []byte, skipped bool) {
	for (magic{1, "\x2a\x4d\x18"}).in(head) && head[0]>>4 == 5 {
		if len(head) < 8 || uint64(le.Uint32(head[4:])) > uint64(len(head)-8) {
			return nil, true
		}
		head, skipped = head[8+le.Uint32(head[4:]):], true
	}
	return head, skipped
}

func decodeXZ(r *bufio.Reader) (io.Reader, error)    { return xz.NewReader(r, maxWindow) }
func decodeBzip2(r *bufio.Reader) (io.Reader, error) { return bzip2.NewReader(r), nil }
func decodeLZ4(r *bufio.Reader) (io.Reader, error)   { return lz4.NewReader(r), nil }

func decodeZstd(r *bufio.Reader) (io.Reader, error) {
	var header zstd.Header
	start, _ := r.Peek(zstd.HeaderMaxSize) // the decoder meets any error again
	if header.Decode(start) == nil && header.FrameContentSize > uint64(image.MaxSize) {
		return nil, tooLarge(header.FrameContentSize)
	}
	return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
}

// unwrap takes off whatever compression r has, and adds it to around. The result ends cleanly only once r has.
func (s *Source) unwrap(r io.Reader, around *packaging) (peeked, error) {
	for wrapped := false; ; wrapped = true {
		p, err := peek(r)
		p.wrapped = wrapped
		if wrapped && isTarHeader(p.head) && around.endsInPadding() {
			err = nil // the archive meets it again, and knows whether it is whole
		}
		w := wrapperOf(p.head)
		if err != nil || w == nil {
			return p, err
		}
		if len(around.streams) == maxWrappers {
			return p, fault(UnsupportedFormat, "it is compressed more than %d times over; unpack it", maxWrappers)
		}
		u := &unwrapped{wrapper: w, input: watched{reader: p}}
		if err := u.start(); err != nil {
			return p, u.explain(err)
		}
		s.streams = append(s.streams, u)
		around.addStream(u)
		r = u
	}
}

// unwrapHead returns the start of what is inside the start of a compressed file, as far as that can be decoded.
func unwrapHead(start []byte) []byte {
	for range maxWrappers {
		w := wrapperOf(start)
		if w == nil {
			break
		}
		decoder, err := w.decode(bufio.NewReader(bytes.NewReader(start)))
		if err != nil {
			return nil
		}
		start = make([]byte, headSize)
		n, _ := fill(decoder, start) // the input is cut short, and real damage shows when the file is read
		start = start[:n]
	}
	return start
}

// watched remembers how a reader ended, which a decoder may pass on as a fault of the data, or not at all.
type watched struct {
	reader io.Reader
	err    error
}

func (w *watched) Read(p []byte) (n int, err error) {
	if w.err == nil {
		n, w.err = w.reader.Read(p)
	}
	return n, w.err
}

func (w *watched) failed() bool { return w.err != nil && !errors.Is(w.err, io.EOF) }

// unwrapped is the output of a decoder.
type unwrapped struct {
	*wrapper
	input   watched
	decoder io.Reader
	several atomic.Bool // a second stream has begun
	// padding is set, to the fault that it is unless a tar archive has ended, once other bytes have followed a sound stream.
	padding atomic.Pointer[error]
}

func (u *unwrapped) start() (err error) {
	var input io.Reader = &u.input
	if u.boundary != nil {
		input = u.boundary(input, &u.several)
	}
	if running := startUnpacker(u.program, input); running != nil {
		u.decoder = running
		return nil
	}
	u.decoder, err = u.decode(bufio.NewReaderSize(input, 64<<10))
	return err
}

// stop ends the decoder's process, if it has one. No read of its input may be blocked.
func (u *unwrapped) stop() {
	if running, ok := u.decoder.(*unpacker); ok {
		running.stop()
	}
}

// trailer returns how many bytes that are no part of the stream have been found after it.
func (u *unwrapped) trailer() int64 {
	if members, ok := u.decoder.(*gzipMembers); ok {
		return members.trailer.Load()
	}
	return 0
}

// hasLongTrailer reports a trailer too long for a signature. It may be the rest of the disk, behind a damaged header.
func (u *unwrapped) hasLongTrailer() bool { return u.trailer() > maxSignature }

// provesIntact reports whether a clean end shows that each stream is as it was written.
func (u *unwrapped) provesIntact() bool { return u.checked && !u.hasLongTrailer() }

// provesComplete reports whether it also shows that none is missing.
func (u *unwrapped) provesComplete() bool {
	members, isGzip := u.decoder.(*gzipMembers)
	return u.provesIntact() && !u.several.Load() && (!isGzip || members.count.Load() == 1)
}

func (u *unwrapped) warnings() []string {
	if u.padding.Load() != nil {
		return []string{fmt.Sprintf("bytes after the end of the tar archive and its %s stream were ignored; bsdtar pads its output so", u.name)}
	}
	if u.trailer() == 0 {
		return nil
	}
	return []string{fmt.Sprintf("%d bytes after the end of the %s stream were ignored; firmware keeps its signature there", u.trailer(), u.name)}
}

func (u *unwrapped) Read(p []byte) (int, error) {
	if padding := u.padding.Load(); padding != nil {
		return 0, *padding
	}
	n, err := u.decoder.Read(p)
	if err == nil || err == io.EOF && errors.Is(u.input.err, io.EOF) {
		return n, err
	}
	if isNoStream(err) && !u.input.failed() {
		if _, failure := io.Copy(io.Discard, &u.input); failure == nil { // so that the checks around it are made
			u.padding.Store(new(u.explain(err)))
		}
	}
	return n, u.explain(err)
}

var errNoStream = errors.New("what follows its end is not another stream")

// isNoStream reports whether a decoder has checked one stream to its end, and found something else after it.
func isNoStream(err error) bool {
	return errors.Is(err, errNoStream) || errors.Is(err, zstd.ErrMagicMismatch) || errors.Is(err, lz4.ErrInvalidFrame) ||
		errors.Is(err, bzip2.StructuralError("bad magic value in continuation file"))
}

func (u *unwrapped) explain(err error) error {
	if u.input.failed() {
		return u.input.err
	}
	return decoderFault("the "+u.name+" stream", err)
}

// decoderFault classes an error of a decompressor or of an archive's reader, whose input did not fail.
func decoderFault(what string, err error) error {
	if known, classed := errors.AsType[*Error](err); classed {
		return known
	}
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, xz.ErrBuf):
		return fault(SourceTruncated, "%s is truncated", what)
	case errors.Is(err, xz.ErrMemlimit), errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded):
		return fault(UnsupportedFormat, "%s needs a window of over %d MiB; unpack it, or compress it with a smaller one", what, maxWindow>>20)
	case errors.Is(err, xz.ErrOptions), errors.Is(err, xz.ErrUnsupportedCheck):
		return fault(UnsupportedFormat, "%s uses a filter or check that is not read; unpack it with `xz -d FILE`", what)
	}
	return fault(InvalidImage, "%s is damaged: %v", what, err)
}
