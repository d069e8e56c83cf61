package slots

import (
	"bufio"
	"errors"
	"hash/crc32"
	"io"
	"path"
	"syscall"

	"github.com/paceline-io/paceline/internal/base/bufpool"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// The names of the two files in their folder.
const (
	IndexName = "index"
	DataName  = "chunks"
)

// writeSize bounds one write to the data file, and so the pieces in which the page cache takes memory. Large pieces must
// come from long free runs, which the hypervisor of a virtual node often has taken back. Faulting those in again costs
// ten times as much as the write.
const writeSize = 32 << 10

// File is the agent's side of the slots. It is safe for concurrent use, with one writer to a slot.
type File struct {
	*Reader
	indexFile, dataFile disk.File
}

// Create makes a folder with no slot filled, in place of whatever has its name.
func Create(fs disk.FS, dir string, slotSize int) (*File, error) {
	// The old files are unlinked, not truncated, since a mounter may still be reading them.
	if err := emptyFolder(fs, dir); err != nil {
		return nil, err
	}
	label := le.AppendUint32(le.AppendUint32([]byte(magic), version), uint32(slotSize))
	for name, content := range map[string][]byte{IndexName: label, DataName: nil} {
		file, err := fs.Create(path.Join(dir, name))
		if err != nil {
			return nil, err
		}
		_, err = file.WriteAt(content, 0)
		if err := errors.Join(err, file.Close()); err != nil {
			return nil, err
		}
	}
	return Open(fs, dir)
}

// emptyFolder keeps a folder that is there, since it may be a mount point.
func emptyFolder(fs disk.FS, dir string) error {
	entries, err := fs.ReadDir(dir)
	if err != nil {
		return errors.Join(fs.RemoveAll(dir), fs.MkdirAll(dir))
	}
	for _, entry := range entries {
		if err := fs.RemoveAll(path.Join(dir, entry.Name)); err != nil {
			return err
		}
	}
	return nil
}

// Open opens what Create made.
func Open(fs disk.FS, dir string) (*File, error) {
	index, err := fs.Open(path.Join(dir, IndexName))
	if err != nil {
		return nil, err
	}
	data, err := fs.Open(path.Join(dir, DataName))
	if err != nil {
		return nil, errors.Join(err, index.Close())
	}
	f := &File{indexFile: index, dataFile: data}
	if f.Reader, err = NewReader(index, data); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// Close closes the files. Calls under way fail.
func (f *File) Close() error { return errors.Join(f.indexFile.Close(), f.dataFile.Close()) }

// Intact reports whether the folder still has the files, with a label that another process could read.
func (f *File) Intact(fs disk.FS, dir string) bool {
	_, indexErr := fs.Stat(path.Join(dir, IndexName))
	_, dataErr := fs.Stat(path.Join(dir, DataName))
	again, labelErr := NewReader(f.indexFile, f.dataFile)
	return errors.Join(indexErr, dataErr, labelErr) == nil && again.slotSize == f.slotSize
}

// Descriptors returns the index and the data file for passing to another process, unless they are not the system's.
func (f *File) Descriptors() (index, data syscall.RawConn, ok bool) {
	return f.index.raw, f.data.raw, f.index.raw != nil && f.data.raw != nil
}

// Scan visits the slots whose records are sound, in order. It reads none of their data, which a crash may have lost.
func (f *File) Scan(visit func(image.Digest, Chunk)) error {
	in := bufio.NewReaderSize(io.NewSectionReader(f.indexFile, labelSize, Limit*int64(f.recordSize())), 1<<20)
	record := make([]byte, f.recordSize())
	for slot := 0; ; slot++ {
		if _, err := io.ReadFull(in, record); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return nil
		} else if err != nil {
			return err
		}
		c := Chunk{Ref: Ref(le.Uint64(record)), Length: int(le.Uint32(record[lengthAt:]))}
		sound := le.Uint32(record[seedAt:]) == crc32.Checksum(record[:seedAt], castagnoli)
		if sound && c.Ref.Slot() == slot && c.Length > 0 && c.Length <= f.slotSize {
			visit(image.Digest(record[digestAt:]), c)
		}
	}
}

// Write fills a slot with a chunk that fits it. Nobody may be told of ref before Write has returned.
func (f *File) Write(ref Ref, digest image.Digest, plain []byte) error {
	buffer := bufpool.Get(f.recordSize())
	defer buffer.Release()
	record := buffer.Bytes
	clear(record)
	le.PutUint64(record, uint64(ref))
	le.PutUint32(record[lengthAt:], uint32(len(plain)))
	copy(record[digestAt:], digest[:])
	seed := crc32.Checksum(record[:seedAt], castagnoli)
	le.PutUint32(record[seedAt:], seed)
	for block := 0; block*blockSize < len(plain); block++ {
		le.PutUint32(record[sumsAt+4*block:], checksum(seed, block, plain[block*blockSize:]))
	}

	if _, err := f.indexFile.WriteAt(record, f.recordAt(ref.Slot())); err != nil {
		return err
	}
	for at := 0; at < len(plain); at += writeSize {
		if _, err := f.dataFile.WriteAt(plain[at:min(at+writeSize, len(plain))], f.dataAt(ref.Slot())+int64(at)); err != nil {
			return err
		}
	}
	return nil
}

// Free empties a slot and gives its space back. The space goes even if the record cannot be written, as on a full disk:
// the checksums then fail.
func (f *File) Free(slot int) error {
	_, err := f.indexFile.WriteAt(make([]byte, sumsAt), f.recordAt(slot))
	return errors.Join(err, f.Trim(slot, 1))
}

// Trim gives back the space of a run of slots that have no record.
func (f *File) Trim(slot, count int) error {
	return f.dataFile.PunchHole(f.dataAt(slot), f.dataAt(count))
}

// Slots returns how many slots the data file reaches into.
func (f *File) Slots() int {
	size, _ := f.dataFile.Size()
	return int(min((size+int64(f.slotSize)-1)/int64(f.slotSize), Limit))
}

// WriteBack writes a slot's data to the drive and waits for that. It promises nothing of durability.
func (f *File) WriteBack(slot int) { f.data.writeBack(f.dataAt(slot), int64(f.slotSize)) }

// Preload has the kernel bring a chunk into memory, without waiting for that.
func (f *File) Preload(c Chunk) { f.data.preload(f.dataAt(c.Ref.Slot()), int64(c.Length)) }
