//go:build !linux

package disk

import "errors"

func (f osFile) WriteDurably(p []byte, off int64) error { return f.writeAndSync(p, off) }

func (osFile) StartSync(_, _ int64) {}

func (osFile) DropCache() error { return nil }

func (osFile) allocate(_, _ int64) error { return errors.ErrUnsupported }

func (osFile) punchHole(_, _ int64) error { return errors.ErrUnsupported }
