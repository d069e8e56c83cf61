//go:build !linux

package slots

import "errors"

func (source) readResident([]byte, int64) error { return errors.ErrUnsupported }
func (source) writeBack(_, _ int64)             {}
func (source) preload(_, _ int64)               {}
