package source

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/image/source/internal/foreign"
)

// scratchPoll is how often the output of qemu-img is held against the limit.
const scratchPoll = 100 * time.Millisecond

func findQemuImg(f *foreign.Format) (string, error) {
	path, err := exec.LookPath("qemu-img")
	if err != nil {
		return "", fault(ConverterMissing, "it is a %s image, which is read with qemu-img, and that is not on the PATH; "+
			"install it (package qemu-utils or qemu-img)", f.Name)
	}
	return path, nil
}

// openForeign has qemu-img rewrite an image as a qcow2 in scratch space. Unlike a raw file, that stays small on any
// file system, whatever its virtual size.
func (s *Source) openForeign(ctx context.Context, f *foreign.Format, file *os.File, length int64) error {
	size, err := f.Inspect(ctx, file, length)
	if err == nil && f.HasPendingLog(file) {
		file, length, err = s.replayLog(ctx, f, file, length)
		if err != nil {
			return err
		}
		size, err = f.Inspect(ctx, file, length) // the log may have changed any table
	}
	switch {
	case err != nil:
		return foreignFault(f.Name, err)
	case size == 0:
		return fault(SourceEmpty, "the %s is empty: its virtual size is 0", f.Name)
	case size > uint64(image.MaxSize):
		return tooLarge(size)
	}
	converted, err := s.scratch.create(0)
	if err != nil {
		return err
	}
	err = s.runQemuImg(ctx, f, file, converted, "convert", "-f", f.Driver, "-O", "qcow2", inputName(f), "/dev/fd/4")
	if err := s.moveTo(converted, err); err != nil {
		return err
	}

	head, length, err := readHead(converted)
	if err != nil {
		return err
	}
	header, err := parseQcow2Header(head)
	if err != nil {
		return err
	}
	if header.size != int64(size) {
		return fault(InvalidImage, "the %s gives its size as %d bytes, and qemu-img reads %d", f.Name, size, header.size)
	}
	s.format = strings.ToLower(f.Name)
	return s.openContainer(ctx, format{qcow2: header}, converted, length, packaging{})
}

func foreignFault(name string, err error) error {
	switch {
	case errors.Is(err, foreign.ErrExternal):
		return fault(ExternalFile, "the %s %v; %s", name, err, flatten)
	case errors.Is(err, foreign.ErrTruncated):
		return fault(SourceTruncated, "the %s %v", name, err)
	case errors.Is(err, foreign.ErrDamaged):
		return fault(InvalidImage, "the %s %v", name, err)
	case errors.Is(err, foreign.ErrUnsupported):
		return fault(UnsupportedFormat, "the %s %v", name, err)
	}
	return err
}

// inputName is how qemu-img is told of the image. It forbids a parent.
func inputName(f *foreign.Format) string {
	options := `"backing":null,"file":{"driver":"file","filename":"/dev/fd/3","locking":"off"}`
	if f.Driver == "vpc" {
		options += `,"force_size_calc":"current_size"` // the size by geometry may cut off the end of the disk
	}
	return "json:{" + options + "}"
}

// runQemuImg passes both files as descriptors, 3 and 4, so that no name is parsed. args must state the format.
func (s *Source) runQemuImg(ctx context.Context, f *foreign.Format, from, to *os.File, args ...string) error {
	program, err := findQemuImg(f)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	command := exec.CommandContext(ctx, program, args...)
	var output strings.Builder
	command.ExtraFiles, command.Stderr, command.Env = []*os.File{from, to}, &output, append(os.Environ(), "LC_ALL=C")
	ended := make(chan error, 1)
	go func() { ended <- command.Run() }()

	for running := true; running; {
		select {
		case err = <-ended:
			running = false
		case <-time.After(scratchPoll):
		}
		if info, statErr := to.Stat(); statErr == nil && s.scratch.check(info.Size()) != nil {
			if cancel(); running {
				<-ended //nolint:errcheck // it was killed
			}
			return s.scratch.check(info.Size())
		}
	}

	message := fmt.Sprintf("%.300s", strings.Join(strings.Fields(strings.ReplaceAll(output.String(), inputName(f), "FILE")), " "))
	switch {
	case err == nil:
		return nil
	case command.ProcessState == nil, !command.ProcessState.Exited():
		return fmt.Errorf("running qemu-img: %w", err)
	case strings.Contains(message, "error while writing"), strings.Contains(message, "/dev/fd/4"):
		return fault(ScratchFailed, "the %s could not be converted in scratch space: %s", f.Name, message)
	}
	return fault(InvalidImage, "the %s cannot be converted: %s", f.Name, message)
}
