package source

import "regexp"

// maxStems bounds the names of split files that are remembered of one archive.
const maxStems = 1024

var (
	// partName matches the parts that split, 7z, an OVA and a split VMDK make. Its submatch is what they share.
	partName = regexp.MustCompile(`(?i)^(.*?)(?:\.\d{2,}|[._-]a[a-z]|[._-]?part[._-]?(?:\d+|a[a-z])|-[fs]\d{3}\.vmdk)` + compressedSuffix)
	// packedDiskName also matches a disk in an archive, or in a compression that is not read.
	packedDiskName = regexp.MustCompile(`(?i)` + diskSuffix + `(\.[^/]*)?$`)
)

// doubts collects the signs that the member which looks most like a disk is not the disk, or not all of it.
type doubts struct {
	best       *member
	likelihood likelihood
	// rival is the largest member that has a disk's name, and is not surely one.
	rival *member
	parts map[string]int // by stem
}

func (d *doubts) note(m *member, l likelihood) {
	if l > d.likelihood {
		d.best, d.likelihood = m, l
	}
	if l != surelyDisk && m.binary && packedDiskName.MatchString(m.name) && (d.rival == nil || m.size > d.rival.size) {
		d.rival = m
	}
	if stem := stemOf(m.name); stem != "" && (len(d.parts) < maxStems || d.parts[stem] > 0) {
		if d.parts == nil {
			d.parts = map[string]int{}
		}
		d.parts[stem]++
	}
}

// stemOf returns what a name shares with the other parts of its file, or "" if it is not that of a part.
func stemOf(name string) string {
	if len(name) > maxNameLength {
		return ""
	}
	if match := partName.FindStringSubmatch(name); match != nil {
		return match[1]
	}
	return ""
}

// check refuses one part of a disk, and a small disk such as a cloud-init seed that would be taken for a larger one.
func (d *doubts) check(disks nameList) error {
	switch {
	case d.best == nil:
	case d.parts[stemOf(d.best.name)] > 1:
		return fault(UnsupportedFormat, "%.100q in it is one part of several; unpack them, and make one file of them", d.best.name)
	case d.rival != nil && d.rival.size > d.best.size && disks.count == 1:
		disks.add(d.rival.name)
		return severalDisks(disks)
	}
	return nil
}
