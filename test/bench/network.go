//go:build linux

package main

import (
	"context"
	"errors"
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

// setting is the hardware of a fleet.
type setting struct {
	link         link
	limitedDisks bool
}

var cloud = setting{gigabit, true}

// id is the setting's name in a flag and in the names of tables.
func (s setting) id() string {
	if s == cloud {
		return "cloud"
	}
	return strconv.Itoa(int(s.link))
}

func (s setting) String() string {
	if s.limitedDisks {
		return fmt.Sprintf("disks of %d requests and %d MiB a second, links of %v", diskRequests, diskBytes/mib, s.link)
	}
	return "links of " + s.link.String()
}

func chooseSettings(list string) ([]setting, error) {
	var chosen []setting
	for _, id := range items(list) {
		speed, err := strconv.ParseUint(id, 10, 20)
		switch {
		case id == cloud.id():
			chosen = append(chosen, cloud)
		case err == nil && speed > 0:
			chosen = append(chosen, setting{link: link(speed)})
		default:
			return nil, fmt.Errorf("there is no setting %q: give a speed in Mbit/s, or cloud", id)
		}
	}
	if len(chosen) == 0 {
		return nil, errors.New("no setting was chosen")
	}
	return chosen, nil
}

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
