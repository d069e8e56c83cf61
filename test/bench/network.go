//go:build linux

package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/paceline-io/paceline/test/internal/sandbox"
)

const nodes = 8

type (
	host    = sandbox.Host
	network = sandbox.Network
)

// link is the speed of a host's link, in Mbit/s each way.
type link int

const gigabit link = 1000

func (l link) String() string { return fmt.Sprintf("%d Mbit/s", int(l)) }

// burst is what the link carries in a millisecond, in bytes.
func (l link) burst() int { return int(l) * 1000 / 8 }

// shape limits both directions of every host's link.
func shape(ctx context.Context, n network, l link) error {
	shaper := fmt.Sprintf("root tbf rate %dmbit burst %d latency 50ms", int(l), l.burst())
	var lines []string
	for _, h := range n {
		lines = append(lines,
			fmt.Sprintf("tc qdisc replace dev %s %s", h.Name(), shaper),
			fmt.Sprintf("tc -n %s qdisc replace dev eth0 %s", h.Name(), shaper))
	}
	return sandbox.Lines(ctx, lines...)
}

// received returns the bytes that the hosts have taken from the bridge, headers included.
func received(n network) (sum float64, err error) {
	for _, h := range n {
		counters, err := procField("thread-self/net/dev", h.Name())
		if err != nil {
			return 0, err
		}
		const transmittedBytes = 8 // the column, seen from the bridge's end
		bytes, err := strconv.ParseFloat(strings.Fields(counters)[transmittedBytes], 64)
		if err != nil {
			return 0, err
		}
		sum += bytes
	}
	return sum, nil
}
