package source

import "slices"

// maxArchives allows for an OVA in a zip, or a tar in a 7z.
const maxArchives = 2

// packaging describes the compressions and archives that have been taken off a file on the way to its disk.
type packaging struct {
	streams  []*unwrapped
	archives int
	// outside counts the streams that lie around an archive, which has an end of its own.
	outside int
	// member is the name that the user chose, until an archive is found that has it.
	member string
	// verified means that a hash covers the file: the user's checksum, a layer's digest or a member's CRC.
	verified bool
}

func (p *packaging) addStream(u *unwrapped) { p.streams = append(slices.Clip(p.streams), u) }

func (p *packaging) addArchive() error {
	if p.archives == maxArchives {
		return fault(UnsupportedFormat, "it has archives nested more than %d deep; unpack it", maxArchives)
	}
	p.archives++
	return nil
}

// provesComplete reports whether a file that has been read without an error is the one that its maker wrote. Until the
// file's end it is a forecast, which can only change to false.
func (p packaging) provesComplete() bool {
	return p.verified || slices.ContainsFunc(p.streams[:p.outside], (*unwrapped).provesIntact) ||
		slices.ContainsFunc(p.streams, (*unwrapped).provesComplete)
}

// provesIntact is like provesComplete, but whole streams may be missing from the end.
func (p packaging) provesIntact() bool {
	return p.verified || slices.ContainsFunc(p.streams, (*unwrapped).provesIntact)
}

// mayHideRest reports whether what was taken for a trailer may be more of the disk.
func (p packaging) mayHideRest() bool {
	return !p.verified && slices.ContainsFunc(p.streams[p.outside:], (*unwrapped).hasLongTrailer)
}

// endsInPadding reports whether the file's own compression has ended soundly, with other bytes after it.
func (p packaging) endsInPadding() bool {
	if len(p.streams) == p.outside {
		return false
	}
	last := p.streams[len(p.streams)-1]
	// Zeros read as the end of an lz4 frame, so only its check tells padding from loss.
	return (last.checked || last.name != "lz4") && last.padding.Load() != nil
}

// inside returns the packaging of a member's content.
func (p packaging) inside(m *member) packaging {
	p.verified, p.outside = p.verified || m.verified, len(p.streams)
	if m.isNamed(p.member) {
		p.member = ""
	}
	return p
}
