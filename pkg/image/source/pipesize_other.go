//go:build !linux

package source

import "os"

func enlargePipe(*os.File) {}
