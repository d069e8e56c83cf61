package kubesync

import (
	"context"
	"regexp"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/paceline-io/paceline/internal/base/wake"
)

const orphanInterval = 2 * time.Second

// podOfTarget matches the kubelet's paths for a volume's folder, for a subPath of it, and for a block device.
var podOfTarget = regexp.MustCompile(`/pods/([^/]+)/volume(?:s|-subpaths)/|/volumeDevices/publish/[^/]+/([^/]+)$`)

// watchOrphans keeps the list of the pods whose mounts have died. While the mounter is away, the last list stands.
func (l *Link) watchOrphans(ctx context.Context) {
	for l.config.Orphans != nil && wake.Sleep(ctx, orphanInterval) {
		if targets, err := l.config.Orphans(ctx); err == nil {
			l.broken.Store(new(podsOf(targets)))
		}
	}
}

func podsOf(targets []string) (pods []types.UID) {
	for _, target := range targets {
		if match := podOfTarget.FindStringSubmatch(target); match != nil {
			pods = append(pods, types.UID(match[1]+match[2]))
		}
	}
	slices.Sort(pods)
	return slices.Compact(pods)
}
