package pool

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"time"

	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// VolumeSpec describes a copy-on-write volume of an image.
type VolumeSpec struct {
	// ID names the volume on its node, and is its NBD export name. It must pass CheckName.
	ID string `json:"id"`
	// Image is zero for a blank volume.
	Image image.Digest `json:"image"`
	// ImageName is for people: it is what the image was called when the volume was made.
	ImageName string `json:"imageName,omitempty"`
	// Namespace is that of the workload. Each namespace has profiles of its own.
	Namespace string `json:"namespace"`
	// Size is the one that the volume is made with if that is larger than the image, and may otherwise be 0. The rest
	// reads as zeros.
	Size int64 `json:"size,omitempty"`
	// Claim names the claim that the volume is for, if there is one. Such a volume outlives its instances, and each of
	// them starts a boot of its own.
	Claim string `json:"claim,omitempty"`
	// Movable lets a claim's volume change nodes.
	Movable bool `json:"movable,omitempty"`
	// Instance identifies the workload that boots from the volume: the pod's UID in a cluster.
	Instance string `json:"instance,omitempty"`
	// Rollout is shared by instances that start together. What one of them fetches does not make another warm.
	Rollout  string   `json:"rollout,omitempty"`
	Prefetch Prefetch `json:"prefetch"`
}

// Cut is the moment at which a commit takes a volume's content.
type Cut struct {
	At   time.Time `json:"at"`
	Size int64     `json:"size"`
}

// What the errors of calls for one volume may wrap.
var (
	// ErrInUse means that another node has the volume.
	ErrInUse = errors.New("in use on another node")
	// ErrHomeAway means that no node answers as the volume's home.
	ErrHomeAway = errors.New("its home is away")
	// ErrNotHome refuses a call that only the volume's home takes.
	ErrNotHome = errors.New("this node is not its home")
	// ErrNoCut means that the volume does not have, or no longer has, the cut that a commit is to store.
	ErrNoCut = errors.New("the moment of the commit is gone")
)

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
	if s.Image.IsZero() && s.Size == 0 {
		return errors.New("a volume needs an image or a size")
	}
	if s.Size < 0 || s.Size%disk.SectorSize != 0 {
		return fmt.Errorf("a volume's size must be a multiple of %d, and is %d", disk.SectorSize, s.Size)
	}
	if percent := s.Prefetch.ThresholdPercent; percent < 0 || percent > 100 {
		return fmt.Errorf("the prefetch threshold is %d%%, and must be from 0 to 100", percent)
	}
	if order := s.Prefetch.Order; order != "" && order != Earliest && order != MostAccessed {
		return fmt.Errorf("the prefetch order is %q, and must be %s or %s", order, Earliest, MostAccessed)
	}
	return CheckName("a volume", s.ID)
}

// Prefetch configures a volume's prefetching. With Enabled false the volume neither uses nor feeds a profile.
type Prefetch struct {
	Enabled bool   `json:"enabled"`
	Profile string `json:"profile,omitempty"`
	// ThresholdPercent is the share of the recorded instances that must have read a chunk before it is hinted.
	ThresholdPercent int   `json:"thresholdPercent,omitempty"`
	Order            Order `json:"order,omitempty"`
	// ReadAhead also fetches likely neighbours of a read that no hint foretold.
	ReadAhead bool `json:"readAhead,omitempty"`
}

// Order says which hint is fetched first.
type Order string

const (
	// Earliest is the order in which instances need their chunks. The empty Order means the same.
	Earliest Order = "Earliest"
	// MostAccessed puts first the chunk that most instances have read.
	MostAccessed Order = "MostAccessed"
)

// DefaultPrefetch returns the prefetch settings of a volume that states none.
func DefaultPrefetch() Prefetch {
	return Prefetch{Enabled: true, Profile: "default", ThresholdPercent: 10, Order: Earliest, ReadAhead: true}
}

// Boot is what an agent measured while an instance booted. Each chunk that the instance read is counted once, in Hits,
// OnDemand or Local.
type Boot struct {
	Duration time.Duration `json:"duration"`
	// End says from when until when Duration runs.
	End BootEnd `json:"end,omitempty"`
	// Avoided is the waiting that prefetch hits saved, at the fetch latency seen.
	Avoided time.Duration `json:"avoided"`
	// Unaided is how long the boot would have taken had it led the fleet with prefetch off, and so waited for the
	// disk read of every chunk that its node fetched during this rollout.
	Unaided time.Duration `json:"unaided"`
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
	// BeganUnixMicro is the start of the boot by the node's clock.
	BeganUnixMicro int64    `json:"beganUnixMicro"`
	Timeline       Timeline `json:"timeline"`
}

// Slices is the number of equal parts into which a Timeline cuts a boot.
const Slices = 20

// Timeline says in which slices of a boot its Hits, OnDemand and Local were asked for.
type Timeline struct {
	Hits     [Slices]int32 `json:"hits"`
	OnDemand [Slices]int32 `json:"onDemand"`
	Local    [Slices]int32 `json:"local"`
}

// EstimateOnDemand returns how long the slowest of a rollout's boots would have taken with prefetch off.
//
// Each instance would have taken its own time plus the waits that its hits avoided. But most of those fetches were
// quick only because another instance's had just brought the chunk from disk. Without prefetch, the instance in front
// waits for every such read and the others bunch up behind it, so the fleet is no faster than its best Unaided boot.
// That holds for instances that read the same chunks, which shows in hits outnumbering fetches on demand.
func EstimateOnDemand(boots []Boot) time.Duration {
	var slowest time.Duration
	var hits, onDemand int64
	leader := time.Duration(math.MaxInt64)
	for _, boot := range boots {
		slowest, leader = max(slowest, boot.Duration+boot.Avoided), min(leader, boot.Unaided)
		hits, onDemand = hits+boot.Hits, onDemand+boot.OnDemand
	}
	if hits <= onDemand {
		return slowest
	}
	return max(slowest, leader)
}
