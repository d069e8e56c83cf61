package disk

import (
	"os"
	"strings"
)

// BootID returns a value that stays the same for as long as no write that the kernel has accepted can have been lost to
// a power cut, or "" if that is unknown. It asks the file system's method BootID() string, if there is one, so a
// wrapper should forward that.
func BootID(fsys FS) string {
	if booted, ok := fsys.(interface{ BootID() string }); ok {
		return booted.BootID()
	}
	return ""
}

func (dirFS) BootID() string {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return ""
	}
	return strings.TrimSpace(string(id))
}

// BootID serves the function [BootID]. It changes at each [Memory.Crash], and no other Memory has the same.
func (m *Memory) BootID() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.bootID
}

// BootID serves the function [BootID].
func (d *Disk) BootID() string { return BootID(d.fs) }
