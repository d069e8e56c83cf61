package demo

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"

	"github.com/paceline-io/paceline/internal/trace"
)

const (
	regionSize = 1 << 20
	blockSize  = 4 << 10
)

// generate writes a sparse raw image with data in every MiB that the trace touches. All of it is distinct, and it
// compresses about 3:1, as the files of a real boot do.
func generate(path string, requests []trace.Step) (err error) {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	if err := file.Truncate(trace.DebianBootSize); err != nil {
		return err
	}

	data, written := make([]byte, regionSize), map[int64]bool{}
	for _, request := range requests {
		for region := request.Offset / regionSize; region*regionSize < request.Offset+request.Bytes; region++ {
			if written[region] {
				continue
			}
			written[region] = true
			random := rand.NewPCG(1, uint64(region))
			for block := 0; block < regionSize; block += blockSize {
				for at := block; at < block+blockSize/3; at += 8 {
					binary.LittleEndian.PutUint64(data[at:], random.Uint64())
				}
			}
			if _, err := file.WriteAt(data, region*regionSize); err != nil {
				return err
			}
		}
	}
	return nil
}

// replayOnFile returns the checksum that a replay on a correct volume of the generated image has. It spoils the file.
func replayOnFile(ctx context.Context, path string, requests []trace.Step) (uint32, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return 0, err
	}
	sum, err := trace.Replay(ctx, fileDisk{file}, requests, 0)
	return sum, errors.Join(err, file.Close())
}

type fileDisk struct{ file *os.File }

func (fileDisk) Size() int64                 { return trace.DebianBootSize }
func (fileDisk) Flush(context.Context) error { return nil }

func (d fileDisk) ReadAt(_ context.Context, p []byte, off int64) error {
	_, err := d.file.ReadAt(p, off)
	return err
}

func (d fileDisk) WriteAt(_ context.Context, p []byte, off int64) error {
	_, err := d.file.WriteAt(p, off)
	return err
}
