package source

import (
	"bytes"
	"context"
	"io"
	"net/url"
	"os"

	"github.com/paceline-io/paceline/pkg/image"
)

// OpenURL opens an HTTP or HTTPS URL with a single GET. It needs neither ranges nor a length from the server.
//
// A raw image is left to stream during [Source.Read]. A qcow2 needs random access, so OpenURL downloads it to scratch
// space and checks it before it returns. ctx governs this call alone.
func OpenURL(ctx context.Context, rawURL string, o Options) (*Source, error) {
	sum, err := parseChecksum(o.Checksum)
	if err != nil {
		return nil, err
	}
	u, err := url.Parse(rawURL)
	switch {
	case err != nil:
		// The parser's message quotes the URL, and in a malformed one there is no telling which part is secret.
		return nil, fault(InvalidSource, "the source URL is malformed")
	case u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return nil, fault(InvalidSource, "the source URL must start with http:// or https:// and a host")
	}
	s := &Source{name: displayURL(u), progress: o.Progress}
	if err := s.openURL(ctx, rawURL, sum, o); err != nil {
		_ = s.Close()
		return nil, blame(ctx, s.name, err)
	}
	return s, nil
}

func (s *Source) openURL(ctx context.Context, rawURL string, sum *checksum, o Options) error {
	body := newDownload(ctx)
	s.origin = body
	defer context.AfterFunc(ctx, body.interrupt)()
	if err := body.get(o.Client, rawURL); err != nil {
		return err
	}
	head := make([]byte, headSize)
	n, err := fill(body, head)
	if err != nil {
		return err
	}
	if head, s.length = head[:n], body.length; n < headSize {
		s.length = int64(n)
	}
	header, err := identify(head)
	if err != nil {
		return err
	}
	if err := checkEncoding(body.encoding); err != nil {
		return err
	}
	if err := checkLimit(s.length); err != nil {
		return err
	}
	whole := io.MultiReader(bytes.NewReader(head), body)
	if header == nil {
		body.unproved = body.unframed && sum == nil
		s.size.Store(s.length)
		s.disk, err = openRawStream(whole, s.length, head, sum)
		return err
	}

	s.size.Store(header.size)
	scratch, err := newScratch(o.ScratchDir)
	if err != nil {
		return err
	}
	defer body.close()
	s.origin = &localFile{file: scratch}
	if err := s.spool(scratch, whole, sum); err != nil {
		return err
	}
	s.disk, err = openQcow2(ctx, scratch, s.length, header, nil)
	return err
}

// newScratch returns a file without a name, whose space comes back however the process ends.
func newScratch(dir string) (*os.File, error) {
	file, err := os.CreateTemp(dir, "paceline-import-")
	if err == nil {
		if err = os.Remove(file.Name()); err == nil {
			return file, nil
		}
		_ = file.Close()
	}
	return nil, fault(ScratchFailed, "a qcow2 is downloaded before it is read, and there is no scratch space: %w", err)
}

func (s *Source) spool(scratch *os.File, r io.Reader, sum *checksum) error {
	buf := make([]byte, minBlockSize)
	for {
		n, err := fill(r, buf)
		if err != nil {
			return err
		}
		if n == 0 {
			s.length = s.downloaded
			return sum.verify()
		}
		s.downloaded += int64(n)
		if err := checkLimit(s.downloaded); err != nil {
			return err
		}
		sum.add(buf[:n])
		if _, err := scratch.Write(buf[:n]); err != nil {
			return fault(ScratchFailed, "the qcow2 does not fit in scratch space: %w", err)
		}
		if s.progress != nil {
			s.progress(s.downloaded, 2*s.length)
		}
	}
}

// fill reads until buf is full or r ends cleanly. io.ReadFull would not tell a clean end from a broken transfer.
func fill(r io.Reader, buf []byte) (int, error) {
	filled := 0
	for filled < len(buf) {
		n, err := r.Read(buf[filled:])
		filled += n
		if err == io.EOF {
			break
		}
		if err != nil {
			return filled, err
		}
	}
	return filled, nil
}

func checkLimit(size int64) error {
	if size > image.MaxSize {
		return tooLarge(uint64(size))
	}
	return nil
}

func tooLarge(size uint64) error {
	return fault(SourceTooLarge, "its size, %d bytes, is over the limit of %d TiB", size, image.MaxSize>>40)
}
