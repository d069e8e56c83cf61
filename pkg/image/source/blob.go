package source

import (
	"cmp"
	"context"
	"io"
	"net/http"
)

// layer is a blob of an image or an artifact. The other URLs that a manifest may give for it are never followed.
type layer struct {
	url, digest string
	size        int64
	// title is the name of the file that an artifact's layer was made from, if its manifest says.
	title string
}

// member describes a layer that is a file in itself.
func (l layer) member() *member {
	return &member{name: cmp.Or(cleanName(l.title), l.digest), size: max(l.size, 0), verified: true}
}

// openBlob makes a layer the origin, in place of any other. Its content ends cleanly only if it matches its digest. The
// end of ctx interrupts it until stop is called.
func (s *Source) openBlob(ctx context.Context, client *http.Client, l layer) (content io.Reader, stop func() bool, err error) {
	digest, ok := parseSumLine(l.digest)
	if !ok {
		return nil, nil, fault(InvalidImage, "one of its layers has no valid digest")
	}
	_ = s.closeOrigin() // it was only read
	s.streams = nil
	body := newDownload(ctx, client, l.url)
	s.origin = body
	stop = context.AfterFunc(ctx, body.interrupt)
	if err := body.start(); err != nil {
		stop()
		return nil, nil, err
	}
	sum := newChecksum(digest)
	return &watched{reader: endsWith{&metered{reader: body, sum: sum}, func() error {
		if sum.verify() != nil {
			return fault(ChecksumMismatch, "the registry sent a layer that does not match its digest, %s", digest)
		}
		return nil
	}}}, stop, nil
}

// openRegistryFile opens the file that was chosen in a registry. That is the one which the user's checksum is of.
func (s *Source) openRegistryFile(ctx context.Context, m *member, content io.Reader, wanted string) error {
	s.chosen = true
	if err := s.useChecksumOf(m.name); err != nil {
		return err
	}
	return s.openStream(ctx, content, m.size, packaging{member: wanted, verified: true}.inside(m))
}
