package nvcache

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/paceline-io/paceline/pkg/disk"
)

// This file keeps one fault from stopping everybody: a cache, or one volume's part of it, is put aside and never deleted.

// foreignError is ErrForeign with the stamp that was found.
type foreignError struct{ stamp, own string }

func (e *foreignError) Unwrap() error { return ErrForeign }

func (e *foreignError) Error() string {
	return fmt.Sprintf("%v: it is stamped %q, and this store is %q", ErrForeign, e.stamp, e.own)
}

// asideName is where a store's cache waits while the folder serves another, as when a data disk was not mounted.
func asideName(storeID string) string {
	sum := sha256.Sum256([]byte(storeID))
	return fmt.Sprintf("%s.of-%x", logName, sum[:8])
}

// putAside renames the log, which could not be opened for the given cause, and returns its new name.
func putAside(fsys disk.FS, cause error) (string, error) {
	name := logName + ".damaged"
	if foreign, ok := errors.AsType[*foreignError](cause); ok {
		name = asideName(foreign.stamp)
	}
	if err := fsys.Rename(logName, name); err != nil {
		return "", err
	}
	return name, fsys.SyncDir(".")
}

// parkBroken closes and parks the volumes, other than the writer's, whose backings keep failing, since their data would
// fill the cache for all. A full disk is no fault of theirs, and neither is an unreadable log. The caller has both turns.
func (c *Cache) parkBroken(writer *Volume) (worked bool, _ error) {
	eachBroken := func(visit func(*Volume)) {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, v := range c.volumes {
			if v != writer && v.backing != nil && v.failure != nil && !v.stuck() && !v.awaitsLog() {
				visit(v)
			}
		}
	}
	if eachBroken(func(*Volume) { worked = true }); !worked {
		return false, nil
	}
	_, _ = c.destage(goal{everything: true}) // a last try, whose failures the volumes keep
	eachBroken(func(v *Volume) { v.backing, v.broken, v.failure = nil, v.failure, nil })
	_, err := c.destage(goal{unattached: true})
	return true, err
}
