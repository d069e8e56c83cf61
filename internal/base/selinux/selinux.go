// Package selinux tells whether a machine labels its processes and files.
package selinux

import (
	"io/fs"
	"regexp"
)

// securityContext matches user:role:type. Without a policy the kernel says "kernel", and AppArmor names a profile.
var securityContext = regexp.MustCompile(`^\w+:\w+:\w+`)

// Enabled reports whether SELinux has a policy, enforced or not. It works in a container, which may lack /sys/fs/selinux.
func Enabled(root fs.FS) bool {
	label, err := fs.ReadFile(root, "proc/self/attr/current")
	return err == nil && securityContext.Match(label)
}
