package profiles

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path"
	"time"

	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

// file is a profile on disk, as JSON. It is named by the digest of its key, which keeps users' names out of paths.
type file struct {
	Key     peer.ProfileKey `json:"key"`
	Used    time.Time       `json:"used"`
	Profile []byte          `json:"profile"`
}

// Open reads the profiles in a folder of the file system. pages reads manifests.
func Open(fs disk.FS, dir string, m *members.Members, pages image.GetFunc, log *slog.Logger) (*Keeper, error) {
	k := &Keeper{
		fs: fs, dir: dir, members: m, pages: pages, log: log, saving: make(chan struct{}, 1),
		profiles: map[peer.ProfileKey]*prefetch.Profile{}, due: map[peer.ProfileKey]time.Time{},
		used: map[peer.ProfileKey]time.Time{}, heirs: map[peer.ProfileKey]chan struct{}{},
		backups: map[peer.ProfileKey]backup{}, adopted: map[peer.ProfileKey]time.Time{}, Archive: func() *archive.Archive { return nil },
	}
	k.life, k.stop = context.WithCancel(context.Background())
	if err := fs.MkdirAll(dir); err != nil {
		return nil, err
	}
	entries, err := fs.ReadDir(dir)
	for _, entry := range entries {
		name := path.Join(dir, entry.Name)
		if err := k.load(name); err != nil {
			log.Warn("Ignoring an access profile", "file", name, "error", err)
		}
	}
	return k, err
}

func (k *Keeper) name(key peer.ProfileKey) string {
	return path.Join(k.dir, digestOf(key).Hex()+".json")
}

func (k *Keeper) load(name string) error {
	var stored file
	if err := record.Read(k.fs, name, &stored); err != nil {
		return err
	}
	if name != k.name(stored.Key) {
		return errors.New("its name is not that of its key")
	}
	profile, err := prefetch.ParseProfile(stored.Profile)
	if err == nil {
		k.profiles[stored.Key], k.used[stored.Key] = profile, stored.Used
	}
	return err
}

// Close stops the keeper's work and saves the profiles. No call may be under way.
func (k *Keeper) Close() error {
	k.stop()
	k.searches.Wait()
	return k.saveDue(time.Now().Add(bootingSaveDelay))
}

// saveWithin notes a change. The caller holds mu.
func (k *Keeper) saveWithin(key peer.ProfileKey, delay time.Duration) {
	if due, changed := k.due[key]; !changed || time.Until(due) > delay {
		k.due[key] = time.Now().Add(delay)
	}
}

// Save writes the changes that are due.
func (k *Keeper) Save() error { return k.saveDue(time.Now()) }

func (k *Keeper) saveDue(by time.Time) error {
	k.saving <- struct{}{}
	defer func() { <-k.saving }()
	var keys []peer.ProfileKey
	k.mu.Lock()
	for key, due := range k.due {
		if !due.After(by) {
			keys = append(keys, key)
			delete(k.due, key)
		}
	}
	k.mu.Unlock()

	var errs []error
	for _, key := range keys {
		if err := k.save(key); err != nil {
			errs = append(errs, fmt.Errorf("saving profile %q: %w", key.Name, err))
			k.mu.Lock()
			k.saveWithin(key, 0)
			k.mu.Unlock()
		}
	}
	return errors.Join(errs...)
}

func (k *Keeper) save(key peer.ProfileKey) error {
	k.mu.Lock()
	profile, used := k.profiles[key], k.used[key]
	k.mu.Unlock()
	if profile == nil {
		if err := k.fs.Remove(k.name(key)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return k.fs.SyncDir(k.dir)
	}
	encoded, err := profile.MarshalBinary()
	if err != nil {
		return err
	}
	return record.Write(k.fs, k.name(key), file{Key: key, Used: used, Profile: encoded})
}
