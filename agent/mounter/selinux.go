package mounter

import (
	"errors"
	"io/fs"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/base/selinux"
)

// containerLabel lets any container use a mount's files, whatever labels the image gives them.
const containerLabel = "context=system_u:object_r:container_file_t:s0"

// withContainerLabel calls mount with a file system's options, and under SELinux with one label for all its files.
// Otherwise the kubelet would have each file relabelled, which fetches every inode and writes it to the volume.
func withContainerLabel(root fs.FS, options string, mount func(options string) error) error {
	if selinux.Enabled(root) {
		// A policy that lacks the type refuses the label.
		if err := mount(strings.TrimPrefix(options+","+containerLabel, ",")); !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.EACCES) {
			return err
		}
	}
	return mount(options)
}
