package local

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/paceline-io/paceline/pkg/image"
)

const (
	nbdSocket     = "nbd.sock"
	controlSocket = "control.sock"
	// socketPathLimit is the longest path that a unix socket can have.
	socketPathLimit = 107
)

// socket returns the path of one of a node's sockets. It lies in the node's folder, unless that would be too long.
func (p *Pool) socket(node int, name string) string {
	dir := p.nodeDir(node)
	if p.needsShortPath(node) {
		dir = filepath.Join(shortDir(), image.Sum([]byte(dir)).Hex()[:24])
	}
	return filepath.Join(dir, name)
}

// NBDSocket returns the path at which a node serves its volumes.
func (p *Pool) NBDSocket(node int) string { return p.socket(node, nbdSocket) }

func (p *Pool) needsShortPath(node int) bool {
	return len(filepath.Join(p.nodeDir(node), controlSocket)) > socketPathLimit
}

// shortDir does not follow $TMPDIR, which may be long itself and differs between shells.
func shortDir() string { return fmt.Sprintf("/tmp/paceline-%d", os.Geteuid()) }

// claimShortDir makes sure that no other user can put a socket of theirs in place of ours.
func claimShortDir() error {
	if err := os.Mkdir(shortDir(), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	info, err := os.Lstat(shortDir())
	if err != nil {
		return err
	}
	if stat, ok := info.Sys().(*syscall.Stat_t); !ok || int(stat.Uid) != os.Geteuid() || info.Mode() != fs.ModeDir|0o700 {
		return fmt.Errorf("%s is not a private folder of this user: remove it, or give the pool a shorter path", shortDir())
	}
	return nil
}
