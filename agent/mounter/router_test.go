package mounter_test

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/internal/podsocket"
	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

var servedModes = []mounter.Mode{mounter.File, mounter.Block, mounter.Filesystem}

// upgraded is a node whose own mounter is the legacy one, with a named one beside it.
type upgraded struct {
	*node
	router *mounter.Router
	named  *mounter.Client
}

func upgrade(n *node) upgraded {
	n.start(nameVariable + "=b").await(serving)
	socket := configOf(n.root, "b").Socket
	return upgraded{n, mounter.NewRouter(socket), mounter.NewClient(socket)}
}

// describe exports a volume for each mode.
func (n *node) describe(prefix string, modes ...mounter.Mode) (mounts []mounter.Mount) {
	for _, mode := range modes {
		m := n.export(prefix+strings.ToLower(string(mode)), ext4(n.t, ""), mode)
		must(n.t, os.MkdirAll(filepath.Join(n.root, podsocket.Socket{Volume: m.Export}.Folder()), 0o755))
		mounts = append(mounts, m)
	}
	return mounts
}

func (n *node) mountEach(prefix string, modes ...mounter.Mode) []mounter.Mount {
	mounts := n.describe(prefix, modes...)
	for _, m := range mounts {
		n.mount(m)
	}
	return mounts
}

func (u upgraded) wantLegacyNeeded(want bool, mounts ...mounter.Mount) {
	u.t.Helper()
	var exports []string
	for _, m := range mounts {
		exports = append(exports, m.Export)
	}
	if got, err := u.router.NeedsLegacy(u.t.Context(), exports); got != want || err != nil {
		u.t.Errorf("the legacy mounter is needed for %q: %t (%v)", exports, got, err)
	}
}

func (u upgraded) unmountAll(mounts ...mounter.Mount) {
	u.t.Helper()
	for _, m := range mounts {
		must(u.t, u.router.Unmount(u.t.Context(), m.Target, m.Export))
		_, err := u.router.Find(u.t.Context(), m.Export)
		wantError(u.t, "finding "+m.Export, err, mounter.ErrNotMounted)
	}
	u.wantClean()
}

func TestRouterLeavesMountsWhereTheyAreAndGivesNewOnesToTheNamedMounter(t *testing.T) {
	u, ctx := upgrade(newNode(t)), t.Context()
	modes := append(slices.Clone(servedModes), mounter.Socket)
	earlier, later := u.mountEach("earlier", modes...), u.describe("later", modes...)
	all := slices.Concat(later, earlier)
	for _, m := range all {
		must(t, u.router.Mount(ctx, m))
		must(t, u.router.Check(ctx, m))
		if found, err := u.router.Find(ctx, m.Export); err != nil || found.Target != m.Target {
			t.Errorf("%s is found at %q (%v)", m.Export, found.Target, err)
		}
		m.Target += "2"
		wantError(t, "a second mount", u.router.Mount(ctx, m), mounter.ErrConflict)
		wantError(t, "unmounting elsewhere", u.router.Unmount(ctx, m.Target, m.Export), mounter.ErrConflict)
	}
	for i := range modes {
		must(t, u.Check(ctx, earlier[i]))
		wantError(t, "the named mounter's view", u.named.Check(ctx, earlier[i]), mounter.ErrNotMounted)
		must(t, u.named.Check(ctx, later[i]))
	}
	u.wantLegacyNeeded(false, later...)
	u.wantLegacyNeeded(true, all...)
	u.unmountAll(all...)
	u.wantLegacyNeeded(false, all...)
}

func TestSocketMountThatBothMountersKnowIsRemovedFromBoth(t *testing.T) {
	n := newNode(t)
	m := n.mountEach("", mounter.Socket)[0]
	u := upgrade(n)
	must(t, u.named.Check(t.Context(), m))
	u.wantLegacyNeeded(false, m)
	u.unmountAll(m)
}

// As after a reboot, when the legacy mounter's pod starts once more and is about to be retired.
func TestLegacyMounterDoesNotGetAMountBack(t *testing.T) {
	u := upgrade(newNode(t))
	m := u.mountEach("", mounter.File)[0]
	must(t, unix.Unmount(m.Target, 0))
	must(t, u.router.Mount(t.Context(), m))
	must(t, u.named.Check(t.Context(), m))
	u.wantLegacyNeeded(false, m)
	u.unmountAll(m)
}

func TestDeadMountsOfTheLegacyMounterAreReportedAndRemoved(t *testing.T) {
	for name, restart := range map[string]bool{"restarted": true, "gone": false} {
		t.Run(name, func(t *testing.T) {
			u := upgrade(newNode(t))
			mounts := u.mountEach("", servedModes...)
			wantOrphans := func(want int) {
				t.Helper()
				orphans, err := u.router.Orphans(t.Context())
				if slices.Sort(orphans); err != nil || len(slices.Compact(orphans)) != want {
					t.Errorf("the orphans are %q (%v)", orphans, err)
				}
			}
			wantOrphans(0)
			u.kill()
			if restart {
				u.startMounter()
			}
			wantOrphans(len(mounts))
			u.wantLegacyNeeded(false, mounts...)
			wantMessage(t, u.router.Mount(t.Context(), mounts[0]), "a mounter of another name")
			u.unmountAll(mounts...)
			wantOrphans(0)
		})
	}
}

func TestSilentLegacyMounterIsNotTakenForGone(t *testing.T) {
	u, ctx := upgrade(newNode(t)), t.Context()
	m := u.export("volume", mountertest.NewDisk(mib), mounter.File)
	u.mount(m)
	must(t, os.Remove(u.Socket)) // as it does first when it stops
	elsewhere := m
	elsewhere.Target += "2"
	wantMessage(t, u.router.Mount(ctx, elsewhere), "starting or stopping")
	wantMessage(t, u.router.Unmount(ctx, m.Target, m.Export), "starting or stopping")
	_, err := u.router.NeedsLegacy(ctx, []string{m.Export})
	wantMessage(t, err, "starting or stopping")

	must(t, u.signal(unix.SIGTERM))
	must(t, u.router.Mount(ctx, elsewhere))
	wantError(t, "removing the dead mount", u.router.Unmount(ctx, m.Target, m.Export), mounter.ErrConflict)
	u.unmountAll(elsewhere)
}

// A mounter fails to describe a file system whose target it has removed, and has that volume until it is asked again.
func TestInterruptedUnmountOfTheLegacyMounterIsFinished(t *testing.T) {
	for name, mountAgain := range map[string]bool{"by an unmount": false, "by a mount": true} {
		t.Run(name, func(t *testing.T) {
			u := upgrade(newNode(t))
			m := u.mountEach("", mounter.Filesystem)[0]
			user, err := os.Open(m.Target)
			must(t, err)
			defer user.Close()
			ctx, interrupt := context.WithCancel(t.Context())
			defer interrupt()
			unmounted := make(chan error, 1)
			go func() { unmounted <- u.router.Unmount(ctx, m.Target, m.Export) }()
			eventually(t, "the target is gone", func() bool {
				_, err := os.Lstat(m.Target)
				return errors.Is(err, fs.ErrNotExist)
			})
			interrupt()
			if <-unmounted == nil {
				t.Fatal("a volume that has a user was unmounted")
			}
			wantError(t, "the legacy mounter's view", u.Check(t.Context(), m), mounter.ErrNotMounted) // waits for the call's end
			u.wantLegacyNeeded(true, m)
			elsewhere := m
			elsewhere.Target += "2"
			wantError(t, "a second mount", u.router.Mount(t.Context(), elsewhere), mounter.ErrConflict)

			must(t, user.Close())
			if mountAgain {
				must(t, u.router.Mount(t.Context(), m))
				u.wantLegacyNeeded(false, m)
			}
			u.unmountAll(m)
		})
	}
}
