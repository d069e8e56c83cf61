package main

import (
	"os"
	"sync"
)

const blockSize = 4096

// snapshot is a file that is only read, under the blocks that have been written since it was opened.
type snapshot struct {
	base *os.File
	info os.FileInfo

	mu      sync.Mutex
	written map[int64]*[blockSize]byte
}

func openSnapshot(path string) (*snapshot, error) {
	base, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	info, err := base.Stat()
	if err != nil {
		base.Close()
		return nil, err
	}
	return &snapshot{base: base, info: info, written: map[int64]*[blockSize]byte{}}, nil
}

func (s *snapshot) isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && os.SameFile(info, s.info)
}

func (s *snapshot) Size() int64 { return s.info.Size() }

func (s *snapshot) read(p []byte, off int64) error {
	if _, err := s.base.ReadAt(p, off); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for at := off; at < off+int64(len(p)); at += blockSize - at%blockSize {
		if block := s.written[at/blockSize]; block != nil {
			copy(p[at-off:], block[at%blockSize:])
		}
	}
	return nil
}

func (s *snapshot) write(p []byte, off int64) error {
	for len(p) > 0 {
		index, block := off/blockSize, new([blockSize]byte)
		if _, err := s.base.ReadAt(block[:min(blockSize, s.Size()-index*blockSize)], index*blockSize); err != nil {
			return err
		}
		s.mu.Lock()
		if s.written[index] == nil {
			s.written[index] = block
		}
		n := copy(s.written[index][off%blockSize:], p)
		s.mu.Unlock()
		p, off = p[n:], off+int64(n)
	}
	return nil
}
