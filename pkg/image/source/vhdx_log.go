package source

import (
	"context"
	"io"
	"os"

	"github.com/paceline-io/paceline/pkg/image/source/internal/foreign"
)

// replayLog applies the log of a VHDX that was not closed, and returns the file that results and its length. That
// writes to the image, so a user's file is first copied to scratch space.
func (s *Source) replayLog(ctx context.Context, f *foreign.Format, file *os.File, length int64) (*os.File, int64, error) {
	if _, err := findQemuImg(f); err != nil {
		return nil, 0, err
	}
	if local, ok := s.origin.(*localFile); !ok || local.opened != nil {
		copied, err := s.scratch.create(length)
		if err != nil {
			return nil, 0, err
		}
		_, err = s.scratch.fill(ctx, copied, io.NewSectionReader(file, 0, length), func() {})
		if err := s.moveTo(copied, err); err != nil {
			return nil, 0, err
		}
		file = copied
	}
	s.scratch.used -= length // the file's whole length is held against the limit while it grows
	if err := s.runQemuImg(ctx, f, file, file, "check", "-q", "-r", "all", "-f", f.Driver, inputName(f)); err != nil {
		return nil, 0, err
	}
	info, err := file.Stat()
	if err != nil {
		return nil, 0, err
	}
	s.scratch.used += info.Size()
	s.warnings = append(s.warnings, "the VHDX was not closed cleanly, so its log was applied to a copy; its file systems may need a check")
	return file, info.Size(), nil
}
