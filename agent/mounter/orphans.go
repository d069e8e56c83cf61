package mounter

import (
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// An orphan is a target whose mount ended with an earlier mounter. A container keeps the dead mount even if the target is
// mounted anew, so it stays an orphan until nothing is mounted there.

// ourTargets returns the mount points that any mounter of this name has made and served.
func (c Config) ourTargets() (map[string]bool, error) {
	root, err := filepath.EvalSymlinks(c.KubeletDir)
	if err != nil {
		return nil, fmt.Errorf("the mounter does not see the kubelet's folder: %w", err)
	}
	targets := map[string]bool{}
	_, err = mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		if strings.HasPrefix(m.Mountpoint, root+"/") && c.scaffoldOf(m.Mountpoint).needsMounter(m) {
			targets[m.Mountpoint] = true
		}
		return true, false
	})
	return targets, err
}

func (t *table) listOrphans(context.Context, struct{}) (orphansReply, error) {
	if err := t.adoptLegacyOrphans(); err != nil {
		return orphansReply{}, err
	}
	t.mu.Lock()
	none := len(t.orphans) == 0
	t.mu.Unlock()
	if none {
		return orphansReply{}, nil
	}
	mounted, err := t.ourTargets()
	if err != nil {
		return orphansReply{}, err
	}
	if t.Name != "" {
		legacy, err := t.legacy().ourTargets()
		if err != nil {
			return orphansReply{}, err
		}
		maps.Copy(mounted, legacy)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.orphans, func(target string, _ bool) bool {
		_, taken := t.targetLocked(target)
		return !mounted[target] && !taken
	})
	targets := slices.Sorted(maps.Keys(t.orphans))
	return orphansReply{Targets: targets[:min(len(targets), maxOrphans)]}, nil
}
