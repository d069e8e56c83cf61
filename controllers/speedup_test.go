package controllers

import (
	"fmt"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

const sec = time.Second

func describe(speedup *v1alpha1.Speedup) string {
	if speedup == nil {
		return ""
	}
	return fmt.Sprint(speedup.Factor, " ", speedup.Baseline, " ", speedup.BaselineTime.Duration)
}

// staggered returns boots that start one step apart.
func staggered(step time.Duration, figures ...pool.Boot) (boots []boot) {
	for i, b := range figures {
		status := kube.AgentStatus(pool.Report{Volumes: []pool.Volume{{Boot: &b}}})
		boots = append(boots, boot{time.Unix(0, 0).Add(time.Duration(i) * step), *status.Volumes[0].Boot})
	}
	return boots
}

func TestSpeedup(t *testing.T) {
	warm := func(b pool.Boot) pool.Boot { b.Warm = 1; return b }
	off := staggered(0, onDemand(10*sec), onDemand(12*sec))
	on := staggered(0, prefetched(8*sec, 1*sec), prefetched(7*sec, 3*sec))
	for _, c := range []struct {
		name       string
		rollout    rollout
		want       string
		isBaseline bool
	}{
		{"off and cold", rollout{boots: off, original: true}, "1.00 Measured 12s", true},
		{"off and cold again", rollout{boots: off, original: true, baseline: 20 * sec}, "1.00 Measured 12s", true},
		{"off, one pod warm", rollout{boots: staggered(0, onDemand(10*sec), warm(onDemand(sec))), original: true, baseline: 20 * sec}, "", false},
		{"off, scaled or replaced", rollout{boots: off, baseline: 20 * sec}, "", false},
		{"off, helped by a neighbour's prefetch", rollout{boots: on, original: true}, "1.25 Estimated 10s", false},
		{"off, one pod an hour late", rollout{boots: staggered(time.Hour, onDemand(10*sec), onDemand(12*sec)), original: true}, "", false},
		{"off, each after the other", rollout{boots: staggered(time.Minute, onDemand(59*sec), onDemand(58*sec), onDemand(sec)), original: true}, "1.00 Measured 59s", true},
		{"measured", rollout{boots: on, original: true, prefetch: true, baseline: 12 * sec}, "1.50 Measured 12s", false},
		{"measured as slower", rollout{boots: on, original: true, prefetch: true, baseline: 6 * sec}, "0.75 Measured 6s", false},
		{"no baseline", rollout{boots: on, original: true, prefetch: true}, "1.25 Estimated 10s", false},
		{"no baseline, behind a leader", rollout{boots: staggered(0, pool.Boot{Duration: 8 * sec, Unaided: 16 * sec, Hits: 1}), prefetch: true}, "2.00 Estimated 16s", false},
		{"scaled or replaced", rollout{boots: on, prefetch: true, baseline: 12 * sec}, "1.25 Estimated 10s", false},
		{"warm", rollout{boots: staggered(0, warm(prefetched(2*sec, sec))), original: true, prefetch: true, baseline: 12 * sec}, "1.50 Estimated 3s", false},
		{"no hit", rollout{boots: off, original: true, prefetch: true}, "1.00 Estimated 12s", false},
		{"nothing fetched", rollout{boots: staggered(0, pool.Boot{Duration: sec, Local: 9, Warm: 9}), original: true, prefetch: true, baseline: 12 * sec}, "", false},
		{"no time at all", rollout{boots: staggered(0, prefetched(0, 0)), prefetch: true}, "1.00 Estimated 1ms", false},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := c.rollout.figures()
			equal(t, "speedup", describe(f.speedup), c.want)
			equal(t, "is a baseline", f.isBaseline, c.isBaseline)
		})
	}
}

func TestBootTimes(t *testing.T) {
	ms := func(n int) metav1.Duration { return metav1.Duration{Duration: time.Duration(n) * time.Millisecond} }
	boots := staggered(0, onDemand(9*sec), prefetched(1234567*time.Microsecond, 0), onDemand(3*sec), pool.Boot{Duration: 4 * sec, Local: 1, Warm: 1})
	equal(t, "of three", rollout{boots: boots[:3]}.figures().times,
		v1alpha1.BootTimes{Replicas: 3, EndedBy: v1alpha1.EndedByReady, Slowest: ms(9000), Median: ms(3000), Fastest: ms(1235), Cold: true})
	f := rollout{boots: boots}.figures()
	equal(t, "of four", f.times, v1alpha1.BootTimes{Replicas: 4, EndedBy: v1alpha1.EndedByReady, Slowest: ms(9000), Median: ms(3500), Fastest: ms(1235)})
	equal(t, "chunks", f.chunks, v1alpha1.ChunkCounts{Prefetched: 95, Hits: 90, OnDemand: 210, Local: 61})
}

func TestBootsWithDifferentEndsAreNoBaseline(t *testing.T) {
	quiet := onDemand(9 * sec)
	quiet.End = pool.EndQuiet
	f := rollout{boots: staggered(0, quiet, onDemand(3*sec)), original: true}.figures()
	if f.times.EndedBy != v1alpha1.EndedByMixed || f.isBaseline || f.speedup != nil {
		t.Errorf("the figures are %+v", f)
	}
}
