package placesim

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/paceline-io/paceline/pkg/placement"
)

// maxObjects bounds the memory of the two-choice strategy.
const maxObjects = 100_000_000

// Change is a pool before and after.
type Change struct {
	From, To []placement.Node
	Copies   int
	Objects  uint64
}

// Result is what a strategy made of a change.
type Result struct {
	Strategy string `json:"strategy"`
	// Moved counts the copies that a node must fetch, and Least how many would have to be if both pools were filled fairly.
	Moved int64   `json:"moved"`
	Least float64 `json:"least"`
	// MovedRatio is Moved ÷ Least. Where nothing need move, it is 1 more than Moved.
	MovedRatio float64 `json:"movedRatio"`
	// MaxShareError is the largest relative difference between a node's share of the copies and its fair one, afterwards.
	MaxShareError float64 `json:"maxShareError"`
	// UsableShare is the part of the capacity that a fair placement can fill.
	UsableShare float64 `json:"usableShare"`
	Nodes       []Share `json:"nodes"`
}

// Share is a node's part of all copies after the change.
type Share struct {
	Name  string  `json:"name"`
	Fair  float64 `json:"fair"`
	Share float64 `json:"share"`
}

// Run places the objects before and after a change.
func Run(ctx context.Context, name string, c Change) (Result, error) {
	s, err := strategyNamed(name)
	if err != nil {
		return Result{}, err
	}
	if c.Objects < 1 || c.Objects > maxObjects {
		return Result{}, fmt.Errorf("there can be 1 to %d objects, not %d", maxObjects, c.Objects)
	}
	// These check the input, and say what is fair.
	fairBefore, err := placement.New(c.From, placement.Options{Copies: c.Copies})
	if err != nil {
		return Result{}, fmt.Errorf("before the change: %w", err)
	}
	fair, err := placement.New(c.To, placement.Options{Copies: c.Copies})
	if err != nil {
		return Result{}, fmt.Errorf("after the change: %w", err)
	}
	before, err := s.next(nil, fairBefore.Nodes(), c.Copies, c.Objects)
	if err != nil {
		return Result{}, err
	}
	after, err := s.next(before, fair.Nodes(), c.Copies, c.Objects)
	if err != nil {
		return Result{}, err
	}

	r, held := Result{Strategy: s.name}, map[string]float64{}
	var from, to []string
	for key := range c.Objects {
		if key%4096 == 0 && ctx.Err() != nil {
			return Result{}, ctx.Err()
		}
		from, to = before.Locate(from[:0], key), after.Locate(to[:0], key)
		for _, node := range to {
			if held[node]++; !slices.Contains(from, node) {
				r.Moved++
			}
		}
	}

	had, all := map[string]float64{}, float64(c.Objects)*float64(len(to))
	earlier := fairBefore.Nodes()
	for i, part := range fairBefore.Shares() {
		had[earlier[i].Name] = part * float64(c.Objects) * float64(len(from))
	}
	nodes, fullest := fair.Nodes(), 0.0
	for i, part := range fair.Shares() {
		name := nodes[i].Name
		r.Nodes = append(r.Nodes, Share{name, part, held[name] / all})
		r.Least += max(0, part*all-had[name])
		fullest = max(fullest, part/float64(nodes[i].Capacity))
		if part > 0 {
			r.MaxShareError = max(r.MaxShareError, math.Abs(held[name]/all/part-1))
		}
	}
	if r.UsableShare, r.MovedRatio = min(1, 1/fullest/capacityOf(nodes)), 1+float64(r.Moved); r.Least >= 0.5 {
		r.MovedRatio = float64(r.Moved) / r.Least
	}
	return r, nil
}
