package source

import (
	"bytes"
	"encoding/binary"
	"regexp"
	"slices"

	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/image/source/internal/foreign"
)

// headSize covers every signature and superblock that is looked at. The furthest is that of btrfs, at 64 KiB.
const headSize = 68 << 10

// magic is a run of bytes at a fixed offset.
type magic struct {
	offset int
	text   string
}

func (m magic) in(p []byte) bool {
	return len(p) >= m.offset+len(m.text) && string(p[m.offset:m.offset+len(m.text)]) == m.text
}

// refusedFormat is a format that is recognised so that it is not mistaken for raw.
type refusedFormat struct {
	what   string
	advice string
	magics []magic // any one of them
}

func (f refusedFormat) matches(head []byte) bool {
	return slices.ContainsFunc(f.magics, func(m magic) bool { return m.in(head) })
}

func (f refusedFormat) refuse() error {
	return fault(UnsupportedFormat, "it is %s, which is not read; %s", f.what, f.advice)
}

const flatten = "make one file of it with `qemu-img convert -O qcow2 FILE disk.qcow2`"

func convertFrom(format string) string {
	return "convert it with `qemu-img convert -f " + format + " -O qcow2 FILE disk.qcow2`"
}

var refusedFormats = []refusedFormat{
	{"an encrypted LUKS image", "decrypt it, or for a guest that has the key wrap it with `qemu-img convert -f raw -O qcow2 FILE disk.qcow2`",
		[]magic{{0, "LUKS\xba\xbe"}}},
	{"a QED image", convertFrom("qed"), []magic{{0, "QED\x00"}}},
	{"a qcow version 1 image", convertFrom("qcow"), []magic{{0, qcow2Magic + "\x00\x00\x00\x01"}}},
	{"a Parallels image", convertFrom("parallels"), []magic{{0, "WithoutFreeSpace"}, {0, "WithouFreSpacExt"}}},
}

var lfsPointer = refusedFormat{"a Git LFS pointer", "fetch the file itself with `git lfs pull`", []magic{{0, "version https://git-lfs"}}}

// unreadArchives are kept from passing for raw disks. A cpio archive is always whole sectors.
var unreadArchives = []refusedFormat{
	{"a cpio archive", "unpack it with `bsdtar -xf FILE`", []magic{{0, "070701"}, {0, "070702"}, {0, "070707"}}},
	{"a RAR archive", "unpack it with `bsdtar -xf FILE`", []magic{{0, "Rar!\x1a\x07"}}},
}

// otherKinds are files that are found beside disks, or in their place. Whole sectors of one still import as a raw disk.
var otherKinds = map[string]string{
	"\x7fELF": "a program", "MZ": "a program", "%PDF-": "a PDF document", "\x89PNG": "a picture", "\xff\xd8\xff": "a picture",
	"\xd0\xcf\x11\xe0": "a document", "\x00\x05\x16\x07": "a macOS resource file", "!<arch>\n": "an ar archive or a Debian package",
	"\xed\xab\xee\xdb": "an RPM package", "07070": "a cpio archive", "Rar!\x1a\x07": "a RAR archive", "MSCF": "a cabinet archive",
	"MSWIM": "a WIM archive", "xar!": "a xar archive", "LZIP": "compressed with lzip", "\x89LZO": "compressed with lzop",
	"\x1f\x9d": "compressed with compress", "\x5d\x00\x00": "compressed with lzma", "\x3a\xff\x26\xed": "an Android sparse image",
}

// otherKind names what a file is, if its start shows that it is no disk. It keeps such a file from being padded.
func otherKind(head []byte) string {
	for start, kind := range otherKinds {
		if (magic{0, start}).in(head) {
			return kind
		}
	}
	if len(head) > 0 && !slices.ContainsFunc(narrow(head), isControl) {
		return "plain text"
	}
	return ""
}

func isControl(b byte) bool { return b < '\t' || b > '\r' && b < ' ' }

// hasDiskSignature reports whether head is the start of a disk image, also of one that is refused.
func hasDiskSignature(head []byte) bool {
	isRefused := func(f refusedFormat) bool { return f.matches(head) }
	return magic{0, qcow2Magic}.in(head) || foreign.Detect(head) != nil || slices.ContainsFunc(refusedFormats, isRefused) ||
		readLayout(head).name != ""
}

// format is that of a file without its wrapper. At most one field is set, and none for what may be raw.
type format struct {
	qcow2   *qcow2Header
	foreign *foreign.Format
	archive archiveFormat
}

// checkUsable refuses a disk where the user has named a member of an archive.
func (f format) checkUsable(around packaging) error {
	if f.archive == noArchive && around.member != "" {
		return fault(SourceNotFound, "it has no member %.100q: it is a disk, not an archive", around.member)
	}
	return nil
}

// vmdkDescriptor matches the text file that lists the extents of a VMDK.
var vmdkDescriptor = regexp.MustCompile(`(?i)^\s*(# Disk DescriptorFile|(#[^\n\x00]*\s+)*version=\d\s[^\x00]*createType)`)

// identify returns a format that can be read, or the refusal of anything else. head is the first headSize bytes of the
// file, or all of a shorter one.
func identify(head []byte) (format, error) {
	if len(head) == 0 {
		return format{}, fault(SourceEmpty, "it is empty")
	}
	if archive := archiveOf(head); archive != noArchive {
		return format{archive: archive}, nil
	}
	for _, archive := range unreadArchives {
		if archive.matches(head) && readLayout(head).name == "" {
			return format{}, archive.refuse()
		}
	}
	if lfsPointer.matches(head) {
		return format{}, lfsPointer.refuse()
	}
	for _, refused := range refusedFormats {
		if refused.matches(head) {
			return format{}, refused.refuse()
		}
	}
	if (magic{0, qcow2Magic}).in(head) {
		header, err := parseQcow2Header(head)
		return format{qcow2: header}, err
	}
	if f := foreign.Detect(head); f != nil {
		return format{foreign: f}, nil
	}
	if vmdkDescriptor.Match(narrow(head)) {
		return format{}, fault(ExternalFile, "it is a VMDK descriptor, and the content is in other files, its extents; %s", flatten)
	}
	if (magic{0, "COWD"}).in(head) || (magic{0, "\xbe\xba\xfe\xca\x00\x00\x00\x00"}).in(head) {
		return format{}, fault(ExternalFile, "it is a VMDK snapshot from ESXi, which holds only the changes to a parent disk; %s", flatten)
	}
	if what := textKind(head); what != "" {
		// The text is not quoted: it may come from a server that the reader of this message has no access to.
		return format{}, fault(UnsupportedFormat, "it is %s, not a disk image; check that the address is that of the file "+
			"itself and needs no login", what)
	}
	return format{}, nil
}

var (
	htmlPattern = regexp.MustCompile(`(?i)<(!doctype\s+html|html|head|body|title|script|meta|h1)\b`)
	tagPattern  = regexp.MustCompile(`^<(\?xml|!--|![A-Za-z]|[A-Za-z][^<]*>)`)
	jsonPattern = regexp.MustCompile(`^(\{\s*["}]|\[\s*[{"\]0-9])`)
)

// textKind names the kind of text that head is, or returns "". A disk filled with one printable byte is no document,
// so text without any syntax counts only if it could not be raw anyway.
func textKind(head []byte) string {
	text := bytes.TrimLeft(narrow(head), " \t\r\n\f")
	text = text[:min(len(text), image.SectorSize)]
	switch {
	case slices.ContainsFunc(text, isControl):
		return ""
	case bytes.HasPrefix(text, []byte("<")) && htmlPattern.Match(text):
		return "an HTML page"
	case tagPattern.Match(text):
		return "an XML or HTML document"
	case jsonPattern.Match(text):
		return "a JSON document"
	case len(head)%image.SectorSize != 0:
		return "plain text"
	}
	return ""
}

// narrow drops a byte order mark, and reduces UTF-16 to one byte for each character, which is exact for ASCII.
func narrow(text []byte) []byte {
	var order binary.ByteOrder
	switch {
	case magic{0, "\xff\xfe"}.in(text):
		order = binary.LittleEndian
	case magic{0, "\xfe\xff"}.in(text):
		order = binary.BigEndian
	default:
		return bytes.TrimPrefix(text, []byte("\xef\xbb\xbf"))
	}
	var narrowed []byte
	for at := 2; at+2 <= len(text); at += 2 {
		narrowed = append(narrowed, byte(min(order.Uint16(text[at:]), 0xff)))
	}
	return narrowed
}

// footerSize returns how much of the end of a file that seemed raw is not the disk: the footer of a fixed VHD, or
// nothing. tail is the last 512 bytes of the file, or all of a shorter one.
func footerSize(tail []byte, length int64) (int, error) {
	if (magic{0, "koly\x00\x00\x00\x04"}).in(tail) {
		return 0, refusedFormat{what: "a DMG image", advice: convertFrom("dmg")}.refuse()
	}
	size, err := foreign.FixedVHDFooter(tail, length)
	return size, foreignFault("fixed VHD", err)
}
