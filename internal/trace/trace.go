// Package trace reads lists of disk accesses: a [Step] for each, to replay in place of a virtual machine, in turn or by
// a [Schedule], or a timed [Request], for the simulators.
package trace

import (
	"bytes"
	_ "embed"
	"time"
)

// DebianBootSize is the size of the image that DebianBoot was recorded on.
const DebianBootSize = 2 << 30

//go:embed debian-boot.csv
var debianBoot []byte

// Op is what a request does.
type Op string

// The operations of a trace.
const (
	Read  Op = "R"
	Write Op = "W"
	Flush Op = "F"
)

// Step is one access, issued Think after the reply to the one before.
type Step struct {
	Think         time.Duration
	Op            Op
	Offset, Bytes int64
}

// DebianBoot returns a boot of the image that hack/debian-image builds, from the kernel's first read until nginx and
// sshd are up. It was recorded under QEMU's software emulation, and its think times are divided by 8 to stand in for
// hardware virtualisation.
func DebianBoot() ([]Step, error) { return Parse(bytes.NewReader(debianBoot)) }
