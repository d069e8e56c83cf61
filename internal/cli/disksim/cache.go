package disksim

import (
	"context"
	"fmt"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

// Cache is a write cache to simulate.
type Cache struct {
	Bytes  int64          `json:"sizeBytes"`
	Order  nvcache.Order  `json:"order"`
	Policy nvcache.Policy `json:"policy"`
	// High and Low are the thresholds in percent, and 0 where the policy has none.
	High int `json:"high"`
	Low  int `json:"low"`
}

// Sweep lists values for each setting of a cache.
type Sweep struct {
	Bytes            []int64
	Orders, Policies []string
	High, Low        []int
}

// Caches returns every combination once: a threshold that a policy does not use makes no second one.
func (s Sweep) Caches() []Cache {
	var caches []Cache
	seen := map[Cache]bool{}
	for _, bytes := range s.Bytes {
		for _, order := range s.Orders {
			for _, policy := range s.Policies {
				for i := range len(s.High) * len(s.Low) {
					c := Cache{bytes, nvcache.Order(order), nvcache.Policy(policy), s.High[i/len(s.Low)], s.Low[i%len(s.Low)]}.plain()
					if !seen[c] {
						seen[c], caches = true, append(caches, c)
					}
				}
			}
		}
	}
	return caches
}

func (c Cache) plain() Cache {
	switch c.Policy {
	case nvcache.WriteBehind:
		c.High, c.Low = 0, 0
	case nvcache.Single:
		c.Low = 0
	case nvcache.Dual, nvcache.Idle:
	}
	return c
}

// CacheResult is what a cache made of a trace. [nvcache.Outcome] explains the counts.
type CacheResult struct {
	Cache
	Reads         int64 `json:"reads"`
	ReadHits      int64 `json:"readHits"`
	Writes        int64 `json:"writes"`
	WriteHits     int64 `json:"writeHits"`
	StalledWrites int64 `json:"stalledWrites"`
	DiskWrites    int64 `json:"diskWrites"`
	DiskExtents   int64 `json:"diskExtents"`
	// The means are over reads and writes.
	MeanServiceMs  float64 `json:"meanServiceMs"`
	MeanResponseMs float64 `json:"meanResponseMs"`
}

// SavedPercent returns by how much the disk's writes fall short of the trace's.
func (r CacheResult) SavedPercent() float64 { return r.percent(r.Writes - r.DiskWrites) }

// StalledPercent returns the share of the writes that had to wait for room.
func (r CacheResult) StalledPercent() float64 { return r.percent(r.StalledWrites) }

func (r CacheResult) percent(n int64) float64 { return 100 * float64(n) / float64(max(r.Writes, 1)) }

// RunCaches replays the requests through each cache in front of the drive, on all processors.
func RunCaches(ctx context.Context, m disk.Model, requests []trace.Request, caches []Cache) ([]CacheResult, error) {
	results := make([]CacheResult, len(caches))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i, c := range caches {
		group.Go(func() (err error) {
			results[i], err = runCache(ctx, m, requests, c)
			return err
		})
	}
	return results, group.Wait()
}

func runCache(ctx context.Context, m disk.Model, requests []trace.Request, c Cache) (CacheResult, error) {
	s, err := nvcache.NewSimulation(m, c.Bytes, nvcache.Cleaning{Order: c.Order, Policy: c.Policy, HighPercent: c.High, LowPercent: c.Low})
	if err != nil {
		return CacheResult{}, err
	}
	for _, r := range requests {
		if err := ctx.Err(); err != nil {
			return CacheResult{}, err
		}
		s.Submit(r.At, disk.Access{Write: r.Write, Offset: r.Offset, Bytes: r.Bytes})
	}
	o := s.Finish()
	mean := func(sum time.Duration) float64 { return 1000 * sum.Seconds() / float64(max(len(requests), 1)) }
	return CacheResult{
		Cache: c, Reads: o.Reads, ReadHits: o.ReadHits, Writes: o.Writes, WriteHits: o.WriteHits, StalledWrites: o.StalledWrites,
		DiskWrites: o.DiskWrites, DiskExtents: o.DiskExtents, MeanServiceMs: mean(o.Service), MeanResponseMs: mean(o.Response),
	}, nil
}

// CacheRows returns results as a table for people.
func CacheRows(results []CacheResult) [][]string {
	rows := [][]string{{"SIZE", "ORDER", "POLICY", "WRITES", "DISK WRITES", "EXTENTS", "SAVED", "STALLED", "SERVICE", "RESPONSE"}}
	for _, r := range results {
		rows = append(rows, []string{
			sizeText(r.Bytes), string(r.Order), r.policyText(), fmt.Sprint(r.Writes), fmt.Sprint(r.DiskWrites), fmt.Sprint(r.DiskExtents),
			fmt.Sprintf("%.1f%%", r.SavedPercent()), fmt.Sprintf("%.2f%%", r.StalledPercent()),
			fmt.Sprintf("%.2f ms", r.MeanServiceMs), fmt.Sprintf("%.2f ms", r.MeanResponseMs),
		})
	}
	return rows
}

func (c Cache) policyText() string {
	switch c.Policy {
	case nvcache.WriteBehind:
		return string(c.Policy)
	case nvcache.Single:
		return fmt.Sprintf("%s %d", c.Policy, c.High)
	default:
		return fmt.Sprintf("%s %d/%d", c.Policy, c.High, c.Low)
	}
}

func sizeText(bytes int64) string { return resource.NewQuantity(bytes, resource.BinarySI).String() }
