package source

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
)

// archiveFormat names a kind of archive.
type archiveFormat string

const (
	noArchive       archiveFormat = ""
	tarArchive      archiveFormat = "tar"
	zipArchive      archiveFormat = "zip"
	sevenZipArchive archiveFormat = "7z"
)

// maxArchiveIndex bounds the list of members of a zip or a 7z, which their libraries hold in memory.
const maxArchiveIndex = 4 << 20

func archiveOf(head []byte) archiveFormat {
	switch {
	case isTarHeader(head), magic{257, "ustar\x00"}.in(head), magic{257, "ustar  \x00"}.in(head):
		return tarArchive
	case magic{0, "PK\x03\x04"}.in(head), magic{0, "PK\x05\x06"}.in(head), magic{0, "PK\x07\x08"}.in(head), magic{0, "PK00PK"}.in(head):
		return zipArchive
	case magic{0, "7z\xbc\xaf\x27\x1c"}.in(head):
		return sevenZipArchive
	}
	return noArchive
}

// nextMember returns an archive's members in order, without its folders, and nil at the end of a sound archive. It
// ends the reading of the member before.
type nextMember func() (*member, error)

// nameList counts names, and keeps as many as a message can show.
type nameList struct {
	shown []string
	count int
}

func (l *nameList) add(name string) {
	const maxShown = 8
	if l.count < maxShown {
		l.shown = append(l.shown, fmt.Sprintf("%.100q", name))
	}
	l.count++
}

func (l nameList) String() string {
	if l.count > len(l.shown) {
		return fmt.Sprintf("%s and %d more", strings.Join(l.shown, ", "), l.count-len(l.shown))
	}
	return strings.Join(l.shown, ", ")
}

// selection looks for the one disk among members that come in order.
type selection struct {
	next   nextMember
	wanted string

	surely, maybe, others nameList
	link                  string // the name of a link that stands where a disk would
	doubts                doubts
}

// advance returns the next member that may be the disk, with its content, or nil at the end.
func (c *selection) advance(ctx context.Context) (*member, likelihood, io.Reader, error) {
	for ctx.Err() == nil {
		m, err := c.next()
		if m == nil || err != nil {
			return nil, notDisk, nil, err
		}
		l, content, err := m.classify(c.wanted)
		c.doubts.note(m, l)
		switch {
		case err != nil:
			return nil, notDisk, nil, err
		case l == surelyDisk:
			c.surely.add(m.name)
			return m, l, content, nil
		case l == maybeDisk:
			c.maybe.add(m.name)
			return m, l, content, nil
		case m.link && (m.expected || diskName.MatchString(m.name)):
			c.link = m.name
		case !litterName.MatchString(m.name):
			c.others.add(m.name)
		}
	}
	return nil, notDisk, nil, ctx.Err()
}

// finish reads to the end of the archive, and returns nil if it has exactly one disk.
func (c *selection) finish(ctx context.Context) error {
	for {
		m, _, _, err := c.advance(ctx)
		if err != nil {
			return err
		}
		if m == nil {
			return c.result()
		}
	}
}

// errNoDisk is wrapped by the fault of an archive that is sound, and has no disk or not the member that was asked for.
var errNoDisk = errors.New("it holds no disk image")

func (c *selection) result() error {
	disks := c.surely
	if disks.count == 0 {
		disks = c.maybe
	}
	if err := c.doubts.check(disks); err != nil && c.wanted == "" {
		return err
	}
	switch {
	case disks.count == 1:
		return nil
	case disks.count > 1:
		return severalDisks(disks)
	case c.wanted != "":
		return fault(SourceNotFound, "%w named %.100q; its members are: %s", errNoDisk, c.wanted, c.others)
	case c.link != "":
		return linkFault(c.link)
	case c.others.count == 0:
		return fault(UnsupportedFormat, "%w, and no other file", errNoDisk)
	}
	return fault(UnsupportedFormat, "%w, only %s", errNoDisk, c.others)
}

func severalDisks(names nameList) error {
	return fault(AmbiguousSource, "it holds more than one disk; choose with --member, or spec.member in a DiskImage: %s", names)
}

// memberOpener opens the member that was chosen.
type memberOpener func(m *member, content io.Reader) error

// openDisk makes one pass over an archive. The first member that is surely a disk is opened at once, and its content
// ends cleanly only if the rest of the archive is sound and has no other. One that may be a disk waits in scratch space
// until the end shows that there is no better.
func (s *Source) openDisk(ctx context.Context, c *selection, open memberOpener) error {
	var aside *member
	var spool *os.File
	defer func() { _ = spool.Close() }() // safe on nil
	for {
		m, l, content, err := c.advance(ctx)
		if err != nil {
			return err
		}
		if m == nil {
			break
		}
		if err := checkLimit(m.size); err != nil {
			return err
		}
		if l == surelyDisk {
			// The content is read after this call has returned, and is then interrupted through the origin.
			rest := func() error { return c.finish(context.WithoutCancel(ctx)) }
			return open(m, &watched{reader: endsWith{content, rest}})
		}
		if aside != nil {
			continue
		}
		aside = m
		spool, err = s.scratch.create(m.size)
		if err == nil {
			_, err = s.scratch.fill(ctx, spool, content, func() {})
		}
		if err != nil {
			return err
		}
	}
	if err := c.result(); err != nil {
		return err
	}
	file := spool
	spool = nil
	if err := s.spooled(file, nil); err != nil {
		return err
	}
	return open(aside, io.NewSectionReader(file, 0, aside.size))
}

// openArchive opens the disk in an archive.
func (s *Source) openArchive(ctx context.Context, next nextMember, around packaging) error {
	if err := around.addArchive(); err != nil {
		return err
	}
	return s.openDisk(ctx, &selection{next: next, wanted: around.member}, func(m *member, content io.Reader) error {
		if s.stream == nil { // it was set aside
			s.stream, s.length = &metered{reader: content}, m.size
			content = s.stream
		}
		s.name = fmt.Sprintf("%s (member %.100q)", s.name, m.name)
		return s.openContent(ctx, content, m.size, around.inside(m))
	})
}

// endsWith is a reader whose clean end is subject to one more check.
type endsWith struct {
	io.Reader
	check func() error
}

func (e endsWith) Read(p []byte) (int, error) {
	n, err := e.Reader.Read(p)
	if err != io.EOF {
		return n, err
	}
	if err := e.check(); err != nil {
		return n, err
	}
	return n, io.EOF
}

// explained is a reader whose errors are classed.
type explained struct {
	io.Reader
	explain func(error) error
}

func (e explained) Read(p []byte) (int, error) {
	n, err := e.Reader.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // a wrapped io.EOF is a failure, not a clean end
		err = e.explain(err)
	}
	return n, err
}
