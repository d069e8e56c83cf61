package controllers

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

// maxLull is the longest time in which no pod is booting that a rollout may contain. It allows for the controllers'
// own delays in a rolling update, and for the clocks of different nodes.
const maxLull = 30 * time.Second

// boot is one pod's.
type boot struct {
	started time.Time
	v1alpha1.VolumeBoot
}

// ended returns when the boot was over. A guest begins to read some time after its pod has started.
func (b boot) ended() time.Time {
	if b.EndedBy != "" {
		return b.Began.Add(b.Duration.Duration)
	}
	return b.started.Add(b.Duration.Duration)
}

// rollout is all that the figures of a set of pods depend on.
type rollout struct {
	boots []boot // at least one
	// original says that the rollout began from no pods and with these: none was added, removed or replaced.
	original bool
	prefetch bool
	// baseline is the boot time of a like rollout with prefetch off, or 0 if none is known.
	baseline time.Duration
}

type figures struct {
	times   v1alpha1.BootTimes
	chunks  v1alpha1.ChunkCounts
	speedup *v1alpha1.Speedup // nil without a basis
	// isBaseline says that later rollouts may be measured against this one.
	isBaseline bool
}

func (r rollout) figures() figures {
	var f figures
	var durations []time.Duration
	var timings []pool.Boot
	cold := true
	for _, b := range r.boots {
		durations = append(durations, b.Duration.Duration)
		timings = append(timings, kube.Boot(b.VolumeBoot))
		cold = cold && b.Warm == 0
		f.chunks.Prefetched += b.Prefetched
		f.chunks.Hits += b.Hits
		f.chunks.OnDemand += b.OnDemand
		f.chunks.Local += b.Local
	}
	slices.Sort(durations)
	n := len(durations)
	f.times = v1alpha1.BootTimes{
		Replicas: int32(n),
		Slowest:  rounded(durations[n-1]),
		Median:   rounded((durations[(n-1)/2] + durations[n/2]) / 2),
		Fastest:  rounded(durations[0]),
		EndedBy:  endOf(r.boots),
		Cold:     cold,
	}

	measurable := cold && r.original && r.unbroken() && f.times.EndedBy != v1alpha1.EndedByMixed
	switch {
	case f.times.EndedBy == v1alpha1.EndedByTimeLimit: // the boot time is not known
	case measurable && !r.prefetch && f.chunks.Hits == 0: // a neighbour's prefetching would spoil a baseline
		f.isBaseline = true
		f.speedup = speedup(v1alpha1.BaselineMeasured, f.times.Slowest.Duration, f.times.Slowest)
	case measurable && r.baseline > 0:
		f.speedup = speedup(v1alpha1.BaselineMeasured, r.baseline, f.times.Slowest)
	case f.chunks.Hits > 0 || r.prefetch && f.chunks.OnDemand > 0: // a fetch latency was seen
		f.speedup = speedup(v1alpha1.BaselineEstimated, pool.EstimateOnDemand(timings), f.times.Slowest)
	}
	return f
}

// endOf says what ended a set of boots.
func endOf(boots []boot) v1alpha1.BootEnd {
	switch {
	case slices.ContainsFunc(boots, func(b boot) bool { return b.EndedBy == v1alpha1.EndedByTimeLimit }):
		return v1alpha1.EndedByTimeLimit
	case slices.ContainsFunc(boots, func(b boot) bool { return b.EndedBy != boots[0].EndedBy }):
		return v1alpha1.EndedByMixed
	default:
		return cmp.Or(boots[0].EndedBy, v1alpha1.EndedByReady)
	}
}

// unbroken reports whether the boots form one stretch of time. This tells a pod that waited for room, or was
// replaced while the operator was away, from one that started with the rest.
func (r rollout) unbroken() bool {
	boots := slices.SortedFunc(slices.Values(r.boots), func(a, b boot) int { return a.started.Compare(b.started) })
	busyUntil := boots[0].started
	for _, b := range boots {
		if b.started.Sub(busyUntil) > maxLull {
			return false
		}
		if end := b.ended(); end.After(busyUntil) {
			busyUntil = end
		}
	}
	return true
}

// speedup divides the times as they are shown, so that a reader gets the same result.
func speedup(kind v1alpha1.BaselineKind, baseline time.Duration, bootTime metav1.Duration) *v1alpha1.Speedup {
	shown := rounded(baseline)
	factor := float64(shown.Duration) / float64(bootTime.Duration)
	return &v1alpha1.Speedup{Factor: strconv.FormatFloat(factor, 'f', 2, 64), Baseline: kind, BaselineTime: shown}
}

func rounded(d time.Duration) metav1.Duration {
	return metav1.Duration{Duration: max(d.Round(time.Millisecond), time.Millisecond)}
}
