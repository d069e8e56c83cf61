package source

import (
	"bytes"
	"io"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// compressedHeadSize holds the first block of any compression. The largest are lz4's, of 8 MiB.
	compressedHeadSize = 9 << 20
	// largeMember is the size from which a file that may be a disk is taken for one. That bounds what is set aside.
	largeMember = 64 << 20
)

// member is a file in an archive, or a layer of an artifact. Its name is compared and shown, and never used as a path.
type member struct {
	name string
	size int64
	// link means that it is a link or a device, and has no content.
	link bool
	// verified means that its reader ends cleanly only if the content matches a hash.
	verified bool
	// expected means that it lies where only a disk should, so its name says nothing against it.
	expected bool
	// binary means that its start has been read, and is no text.
	binary bool
	open   func() (io.Reader, error)
}

// cleanName gives one spelling to the names that tools write with "./", "/" or backslashes.
func cleanName(name string) string {
	return strings.TrimPrefix(path.Clean("/"+strings.ReplaceAll(name, `\`, "/")), "/")
}

// isNamed reports whether name is the member's, with or without its folder.
func (m *member) isNamed(name string) bool {
	return name != "" && (m.name == name || path.Base(m.name) == name)
}

// likelihood says how sure it is that a member is the disk to import.
type likelihood int

const (
	// notDisk is a note, a manifest, litter, or not the member that was asked for.
	notDisk likelihood = iota
	// maybeDisk is imported only if it is the one such member, and there is no surelyDisk.
	maybeDisk
	surelyDisk
)

const (
	compressedSuffix = `(\.(gz|xz|zstd?|bz2|lz4))*$`
	diskSuffix       = `\.(img|raw|iso|dd|hdd|qcow2?|vmdk|vdi|vhdx?)`
)

var (
	litterName = regexp.MustCompile(`(?i)(^|/)(__MACOSX/|\$RECYCLE\.BIN/|System Volume Information/|\._[^/]*$|\.DS_Store$|Thumbs\.db$)`)
	// noteName matches documents, and those parts of a VM that can pass for a disk: firmware, memory and boot files.
	noteName = regexp.MustCompile(`(?i)(\.(txt|md|rtf|pdf|html?|docx?|odt|png|jpe?g|ico|json|xml|ya?ml|log|ovf|mf|cert|sig|asc|vmx|vbox|` +
		`nvram|fd|rom|efi|dtb|vmem|vmsn|vmss|vmgs|vmrs|vmcx|sav)|(^|/)(initrd|initramfs|vmlinu[xz]|bzimage)[^/]*)` + compressedSuffix)
	diskName      = regexp.MustCompile(`(?i)(` + diskSuffix + `|(^|/)disk)` + compressedSuffix)
	applianceName = regexp.MustCompile(`(?i)\.(ova|box)` + compressedSuffix)
)

// classify decides by name and content whether m is the disk, and returns its content if it may be. wanted is the name
// that the user chose, if any.
func (m *member) classify(wanted string) (likelihood, io.Reader, error) {
	chosen := m.isNamed(wanted)
	switch {
	case m.link && chosen && m.name == wanted:
		return notDisk, nil, linkFault(m.name)
	case m.link:
		return notDisk, nil, nil
	case !chosen && (m.size == 0 || litterName.MatchString(m.name) || !m.expected && noteName.MatchString(m.name)):
		return notDisk, nil, nil
	}
	content, err := m.open()
	if err != nil {
		return notDisk, nil, err
	}
	start, err := readStart(content, m.size)
	if err != nil {
		return notDisk, nil, err
	}
	content = io.MultiReader(bytes.NewReader(start), content)
	head := unwrapHead(start)
	m.binary = slices.ContainsFunc(narrow(head), isControl)
	switch {
	case chosen && m.name == wanted:
		return surelyDisk, content, nil
	case chosen, wanted != "" && archiveOf(head) != noArchive: // which may hold the member
		return maybeDisk, content, nil
	case wanted != "":
		return notDisk, nil, nil
	}
	l := m.likelihood(head, wrapperOf(start) != nil)
	if l == maybeDisk && m.size >= largeMember {
		l = surelyDisk
	}
	return l, content, nil
}

// readStart reads enough of a member to tell its format, also if it is compressed.
func readStart(r io.Reader, size int64) ([]byte, error) {
	start := make([]byte, min(size, headSize))
	n, err := fill(r, start)
	if err != nil || n < headSize || wrapperOf(start) == nil {
		return start[:n], err
	}
	start = append(start, make([]byte, min(size, compressedHeadSize)-headSize)...)
	n, err = fill(r, start[headSize:])
	return start[:headSize+n], err
}

// likelihood looks at head, the start of the member without its compression.
func (m *member) likelihood(head []byte, compressed bool) likelihood {
	named, wholeSectors := diskName.MatchString(m.name), m.size%image.SectorSize == 0
	switch {
	case archiveOf(head) != noArchive && applianceName.MatchString(m.name):
		return surelyDisk
	case archiveOf(head) != noArchive:
		return maybeDisk
	case hasDiskSignature(head):
		return surelyDisk
	case textKind(head) != "", vmdkDescriptor.Match(narrow(head)):
		return notDisk
	case named && (wholeSectors || compressed):
		return surelyDisk
	case named, m.expected, wholeSectors && !compressed && otherKind(head) == "":
		return maybeDisk
	}
	return notDisk
}

func linkFault(name string) error {
	return fault(ExternalFile, "%.200q in it is a link or a device, not the disk itself", name)
}
