package pool

import (
	"errors"
	"fmt"
	"regexp"
	"time"

	"github.com/paceline-io/paceline/pkg/image"
)

// VolumeSpec describes a copy-on-write volume of an image.
type VolumeSpec struct {
	// ID names the volume on its node, and is its NBD export name. It must pass CheckName.
	ID    string       `json:"id"`
	Image image.Digest `json:"image"`
	// ImageName is for people: it is what the image was called when the volume was made.
	ImageName string `json:"imageName,omitempty"`
	// Namespace is that of the workload. Each namespace has profiles of its own.
	Namespace string `json:"namespace"`
	// Instance identifies the workload that boots from the volume: the pod's UID in a cluster.
	Instance string `json:"instance,omitempty"`
	// Rollout is shared by instances that start together. What one of them fetches does not make another warm.
	Rollout  string   `json:"rollout,omitempty"`
	Prefetch Prefetch `json:"prefetch"`
}

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$`)

// CheckName refuses a name that is unfit for a path or an NBD export. kind says what it would name.
func CheckName(kind, name string) error {
	if !namePattern.MatchString(name) {
		return fmt.Errorf("%q cannot name %s: use up to 128 letters, digits, '.', '_' and '-', starting with a letter or digit", name, kind)
	}
	return nil
}

// Validate says what is wrong with the spec.
func (s VolumeSpec) Validate() error {
	if s.Image.IsZero() {
		return errors.New("a volume needs an image")
	}
	if percent := s.Prefetch.ThresholdPercent; percent < 0 || percent > 100 {
		return fmt.Errorf("the prefetch threshold is %d%%, and must be from 0 to 100", percent)
	}
	return CheckName("a volume", s.ID)
}

// Prefetch configures a volume's prefetching. With Enabled false the volume neither uses nor feeds a profile.
type Prefetch struct {
	Enabled bool   `json:"enabled"`
	Profile string `json:"profile,omitempty"`
	// ThresholdPercent is the share of the recorded instances that must have read a chunk before it is hinted.
	ThresholdPercent int `json:"thresholdPercent,omitempty"`
}

// DefaultPrefetch returns the prefetch settings of a volume that states none.
func DefaultPrefetch() Prefetch {
	return Prefetch{Enabled: true, Profile: "default", ThresholdPercent: 10}
}

// Boot is what an agent measured between creating a volume and hearing that its instance was ready. Each chunk that
// the instance read is counted once, in Hits, OnDemand or Local.
type Boot struct {
	Duration time.Duration `json:"duration"`
	// Avoided is the waiting that prefetch hits saved, at the fetch latency seen.
	Avoided time.Duration `json:"avoided"`
	// Prefetched counts the chunks fetched in the background for this instance, read or not.
	Prefetched int64 `json:"prefetched"`
	// Hits counts chunks that were there, or on their way, because they were prefetched during this rollout.
	Hits int64 `json:"hits"`
	// OnDemand counts chunks fetched from a peer while the instance waited.
	OnDemand int64 `json:"onDemand"`
	// Local counts chunks found on the node: placed there, or cached by another instance.
	Local int64 `json:"local"`
	// Warm counts those of Local that were cached before this rollout. A boot is cold when it is zero.
	Warm int64 `json:"warm"`
}
