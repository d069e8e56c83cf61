//go:build !linux

package source

import "os"

func outputPipe() (r, w *os.File, large bool, err error) {
	r, w, err = os.Pipe()
	return r, w, false, err
}
