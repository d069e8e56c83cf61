package sparse

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// A stream is a header, a frame with its data for each piece of the file that is no hole, and a frame without data at
// the file's end. All is little-endian.
type (
	header struct {
		Magic [8]byte // ends in the format version
		Size  int64
	}
	frame struct {
		Offset      int64
		Length, CRC uint32
	}
)

const maxPiece = 4 << 20

var magic = [8]byte([]byte("PLSPARS1"))

// Send writes a file as a stream.
func Send(w io.Writer, file *os.File) error {
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	if err := binary.Write(w, binary.LittleEndian, header{magic, size}); err != nil {
		return err
	}
	buffer := make([]byte, maxPiece)
	for off := int64(0); ; {
		if off, err = file.Seek(off, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
			return binary.Write(w, binary.LittleEndian, frame{Offset: size})
		} else if err != nil {
			return err
		}
		end, err := file.Seek(off, unix.SEEK_HOLE)
		for err == nil && off < end {
			piece := buffer[:min(end-off, maxPiece)]
			err = sendPiece(w, file, piece, off)
			off += int64(len(piece))
		}
		if err != nil {
			return err
		}
	}
}

func sendPiece(w io.Writer, file *os.File, piece []byte, off int64) error {
	if _, err := file.ReadAt(piece, off); err != nil {
		return err
	}
	if err := binary.Write(w, binary.LittleEndian, frame{off, uint32(len(piece)), checksum(off, piece)}); err != nil {
		return err
	}
	_, err := w.Write(piece)
	return err
}

func checksum(off int64, piece []byte) uint32 {
	return crc32.Update(uint32(off), crc32.IEEETable, piece)
}

// Receive fills an empty file from a stream, and tells progress how far it has come.
func Receive(r io.Reader, file *os.File, progress func(done, total int64)) (err error) {
	defer func() {
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			err = errors.New("the transfer broke off")
		}
	}()
	var h header
	if err := binary.Read(r, binary.LittleEndian, &h); err != nil {
		return err
	}
	if h.Magic != magic {
		return fmt.Errorf("the transfer begins with %q, and this version of Paceline reads %q", h.Magic, magic)
	}
	if err := file.Truncate(h.Size); err != nil {
		return err
	}
	damaged, buffer := errors.New("the transfer was damaged on its way"), make([]byte, maxPiece)
	for done := int64(0); ; progress(done, h.Size) {
		var f frame
		switch err := binary.Read(r, binary.LittleEndian, &f); {
		case err != nil:
			return err
		case f == frame{Offset: h.Size}:
			return nil
		case f.Length > maxPiece || f.Offset < done || f.Offset > h.Size-int64(f.Length):
			return damaged
		}
		piece := buffer[:f.Length]
		if _, err := io.ReadFull(r, piece); err != nil {
			return err
		}
		if checksum(f.Offset, piece) != f.CRC {
			return damaged
		}
		if err := WriteAt(file, piece, f.Offset); err != nil {
			return err
		}
		done = f.Offset + int64(f.Length)
	}
}
