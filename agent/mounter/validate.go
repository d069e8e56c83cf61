package mounter

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/paceline-io/paceline/internal/pool"
)

// Validate checks what can be told of a target and an export from their text alone. Its errors wrap ErrInvalid.
func Validate(kubeletDir, target, export string) error {
	if err := pool.CheckName("a volume", export); err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	if target != filepath.Clean(target) || !strings.HasPrefix(target, filepath.Clean(kubeletDir)+"/") {
		return fmt.Errorf("%w: the target %q is not a plain path under %s", ErrInvalid, target, kubeletDir)
	}
	return nil
}

// resolveTarget validates a request and returns its target as the mount table spells it. The kubelet's folder may be
// reached through a symbolic link; nothing below it may.
func (c Config) resolveTarget(target, export string) (string, error) {
	if err := Validate(c.KubeletDir, target, export); err != nil {
		return "", err
	}
	root, err := filepath.EvalSymlinks(c.KubeletDir)
	if err != nil {
		return "", fmt.Errorf("the mounter does not see the kubelet's folder: %w", err)
	}
	resolved := filepath.Join(root, strings.TrimPrefix(target, filepath.Clean(c.KubeletDir)))
	switch parent, err := filepath.EvalSymlinks(filepath.Dir(resolved)); {
	case errors.Is(err, fs.ErrNotExist): // There is nothing to unmount, and mounting will fail.
	case err != nil:
		return "", err
	case parent != filepath.Dir(resolved):
		return "", fmt.Errorf("%w: the target %q leads through a symbolic link", ErrInvalid, target)
	}
	return resolved, nil
}

// resolve validates m and returns it with its target resolved.
func (c Config) resolve(m Mount) (_ Mount, err error) {
	if m.Mode != File && m.Mode != Filesystem && m.Mode != Block && m.Mode != Socket {
		return m, fmt.Errorf("%w: this mounter has no mode %q", ErrInvalid, m.Mode)
	}
	folder := filepath.Dir(c.Socket)
	if m.Socket != filepath.Join(folder, filepath.Base(m.Socket)) || m.Socket == filepath.Clean(c.Socket) {
		return m, fmt.Errorf("%w: %q is not an NBD socket in %s", ErrInvalid, m.Socket, folder)
	}
	if info, err := os.Lstat(m.Socket); err == nil && info.Mode().Type() != fs.ModeSocket {
		return m, fmt.Errorf("%w: %q is not a socket", ErrInvalid, m.Socket)
	}
	if m.Mode == Socket {
		m.Socket = "" // nothing connects to it, and the next mounter could not tell what it was
	}
	m.Target, err = c.resolveTarget(m.Target, m.Export)
	return m, err
}
