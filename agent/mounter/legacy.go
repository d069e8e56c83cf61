package mounter

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// The legacy mounter is the one without a name, as a named mounter and its agent see it. Released ones cannot hand over,
// so it stays for as long as it has mounts. Once it has ended it may never be started again, so the named mounter then
// reports and removes the mounts that died with it.
const (
	legacySocket   = "mounter.sock"
	legacyStateDir = "mounts"
)

var errLegacyRunning = errors.New("the legacy mounter is running")

// whileLegacyEnded calls do with the legacy mounter's lock, which that holds from before its first mount until it has
// synced its last. It fails with errLegacyRunning if the lock is taken, also if only by another such call.
func whileLegacyEnded(runDir string, do func() error) error {
	lock, err := os.Open(filepath.Join(runDir, legacyStateDir))
	if errors.Is(err, fs.ErrNotExist) {
		return do()
	} else if err != nil {
		return err
	}
	defer lock.Close()
	err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return errLegacyRunning
	} else if err != nil {
		return fmt.Errorf("locking %s: %w", lock.Name(), err)
	}
	defer unix.Flock(int(lock.Fd()), unix.LOCK_UN) //nolint:errcheck // it cannot fail on an open file
	return do()
}

// legacy returns what tells the legacy mounter's mounts from others.
func (c Config) legacy() Config {
	return Config{StateDir: filepath.Join(filepath.Dir(c.Socket), legacyStateDir), KubeletDir: c.KubeletDir}
}

// adoptLegacyOrphans makes orphans of the mounts of a legacy mounter that has ended since the last call.
func (t *table) adoptLegacyOrphans() error {
	if t.Name == "" {
		return nil
	}
	err := whileLegacyEnded(filepath.Dir(t.Socket), func() error {
		if t.legacyAdopted.Load() {
			return nil
		}
		dead, err := t.legacy().ourTargets()
		t.mu.Lock()
		defer t.mu.Unlock()
		maps.Copy(t.orphans, dead)
		t.legacyAdopted.Store(err == nil)
		return err
	})
	if errors.Is(err, errLegacyRunning) {
		t.legacyAdopted.Store(false)
		return nil
	}
	return err
}

// clearLegacyTarget removes a target whose mount died with the legacy mounter. It fails with errOtherMounter if that one
// is running.
func (t *table) clearLegacyTarget(target, export string) error {
	err := whileLegacyEnded(filepath.Dir(t.Socket), func() error { return t.legacy().scaffoldOf(target).clearTarget(target, export) })
	if errors.Is(err, errLegacyRunning) {
		return fmt.Errorf("%w: %s", errOtherMounter, target)
	}
	return err
}
