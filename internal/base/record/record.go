// Package record stores small values as JSON files that carry a format version and a checksum:
//
//	{"format": 1, "crc32": 2841053216, "value": …}
//
// The checksum is the CRC-32 (IEEE) of the value without white space. A record is replaced atomically and durably.
package record

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/paceline-io/paceline/pkg/disk"
)

const format = 1

// ErrDamaged means that a file is there, and is not a sound record.
var ErrDamaged = errors.New("is damaged")

type envelope struct {
	Format int             `json:"format"`
	CRC32  uint32          `json:"crc32"`
	Value  json.RawMessage `json:"value"`
}

// Write replaces the named file.
func Write[T any](fs disk.FS, name string, value T) error {
	text, err := Marshal(value)
	if err != nil {
		return err
	}
	return disk.WriteFile(fs, name, text)
}

// Marshal returns the text of a record.
func Marshal[T any](value T) ([]byte, error) {
	compact, err := json.Marshal(value)
	if err != nil {
		return nil, err
	}
	text, err := json.MarshalIndent(envelope{Format: format, CRC32: crc32.ChecksumIEEE(compact), Value: compact}, "", "  ")
	return append(text, '\n'), err
}

// Read fills value from the named file. The error wraps fs.ErrNotExist if there is none, and
// errors.ErrUnsupported if it has a newer format.
func Read[T any](fs disk.FS, name string, value *T) error {
	text, err := disk.ReadFile(fs, name)
	if err != nil {
		return err
	}
	return Unmarshal(name, text, value)
}

// Unmarshal is Read for the text of the named record.
func Unmarshal[T any](name string, text []byte, value *T) error {
	var e envelope
	if err := json.Unmarshal(text, &e); err != nil {
		return fmt.Errorf("%s %w: %w", name, ErrDamaged, err)
	}
	if e.Format > format {
		return fmt.Errorf("%s has format %d, and this version of Paceline reads format %d: %w", name, e.Format, format, errors.ErrUnsupported)
	}
	var compact bytes.Buffer
	if json.Compact(&compact, e.Value) != nil || crc32.ChecksumIEEE(compact.Bytes()) != e.CRC32 {
		return fmt.Errorf("%s %w: its checksum does not match", name, ErrDamaged)
	}
	if err := json.Unmarshal(e.Value, value); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}
