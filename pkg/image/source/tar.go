package source

import (
	"archive/tar"
	"errors"
	"io"
	"strconv"
	"strings"
)

// isTarHeader tells a tar archive by the checksum of its first header, since the oldest dialect has no magic. That is
// the sum of the header's 512 bytes, in octal at 148, with its own eight bytes counted as spaces.
func isTarHeader(head []byte) bool {
	if len(head) < 512 || head[0] == 0 {
		return false
	}
	stated, err := strconv.ParseInt(strings.Trim(string(head[148:156]), " \x00"), 8, 32)
	if err != nil {
		return false
	}
	var unsigned, signed int64 // some old programs summed signed bytes
	for i, b := range head[:512] {
		if i >= 148 && i < 156 {
			b = ' '
		}
		unsigned, signed = unsigned+int64(b), signed+int64(int8(b))
	}
	return stated == unsigned || stated == signed
}

// tarMembers reads a tar archive as it comes.
type tarMembers struct {
	input     watched
	exhausted bool // the library asked for more than the input had
	tar       *tar.Reader
	around    packaging
	// fault classes an error of the library.
	fault func(error) error
}

func newTarMembers(r io.Reader, around packaging) *tarMembers {
	t := &tarMembers{input: watched{reader: r}, around: around}
	t.fault = func(err error) error { return decoderFault("the tar archive", err) }
	t.tar = tar.NewReader(t)
	return t
}

// Read is for the library.
func (t *tarMembers) Read(p []byte) (int, error) {
	n, err := t.input.Read(p)
	t.exhausted = t.exhausted || n == 0 && len(p) > 0 && err != nil
	return n, err
}

func (t *tarMembers) next() (*member, error) {
	for {
		header, err := t.tar.Next()
		if errors.Is(err, io.EOF) {
			return nil, t.finish()
		}
		if err != nil && !errors.Is(err, tar.ErrInsecurePath) { // no name is ever used as a path
			return nil, t.explain(err)
		}
		m := &member{name: cleanName(header.Name), size: header.Size}
		switch header.Typeflag {
		case tar.TypeReg, tar.TypeGNUSparse, tar.TypeCont:
			m.open = func() (io.Reader, error) { return explained{t.tar, t.explain}, nil }
			return m, nil
		case tar.TypeLink, tar.TypeSymlink, tar.TypeChar, tar.TypeBlock, tar.TypeFifo:
			m.link = true
			return m, nil
		}
	}
}

// finish reads what follows the archive, so that the checks of whatever is around it are made. bsdtar pads
// what it writes to a pipe after it has compressed it.
func (t *tarMembers) finish() error {
	if _, err := io.Copy(io.Discard, &t.input); err != nil && (t.exhausted || !t.around.endsInPadding()) {
		return err
	}
	if t.exhausted && !t.around.provesComplete() {
		return fault(SourceTruncated, "the tar archive is truncated: it has no end marker; %s", checksumLifts)
	}
	return nil
}

func (t *tarMembers) explain(err error) error {
	if t.input.failed() {
		return t.input.err
	}
	if errors.Is(err, tar.ErrFieldTooLong) || strings.Contains(err.Error(), "sparse map too long") { // the library tells only in words
		return fault(SourceTooLarge, "a header in the tar archive, or a sparse member's list of holes, is over the limit of 1 MiB; "+
			"unpack it with `tar -xf FILE`")
	}
	return t.fault(err)
}
