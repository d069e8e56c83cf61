//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	nodes = 8
	// bridgeIP is the benchmark's own address, from which it imports images.
	bridgeIP = "10.77.0.254"
	// packetBytes bounds what a host hands to its link at once. It must fit the smallest burst, or the shaper spends
	// processor time on cutting packets up, which a network card does for free.
	packetBytes = 16 << 10
)

// link is the speed of a host's link, in Mbit/s each way.
type link int

const gigabit link = 1000

func (l link) String() string { return fmt.Sprintf("%d Mbit/s", int(l)) }

// burst is what the link carries in a millisecond, in bytes.
func (l link) burst() int { return int(l) * 1000 / 8 }

// host is a network namespace on the bridge. Its name is also that of the bridge's end of its link.
type host int

func (h host) name() string { return "host" + strconv.Itoa(int(h)) }
func (h host) ip() string   { return "10.77.0." + strconv.Itoa(int(h)+1) }

// command returns the words that run a command on the host.
func (h host) command(words ...string) []string {
	return slices.Concat([]string{"ip", "netns", "exec", h.name()}, words)
}

// listen opens a TCP port of the host.
func (h host) listen() (listener net.Listener, err error) {
	namespace, err := os.Open("/run/netns/" + h.name())
	if err != nil {
		return nil, err
	}
	defer namespace.Close()
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // for good, so that the thread ends with this goroutine
		if err = unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET); err == nil {
			listener, err = net.Listen("tcp", h.ip()+":0")
		}
	}()
	<-done
	return listener, err
}

// network is hosts around a bridge, which lies in the benchmark's own namespace.
type network []host

// withNetwork calls use with a network whose links are not shaped yet.
func withNetwork(ctx context.Context, hosts int, use func(network) error) error {
	var n network
	up := []string{"ip link add bridge0 up type bridge", "ip address add " + bridgeIP + "/24 dev bridge0"}
	down := []string{"ip link delete bridge0"}
	for h := range host(hosts) {
		n = append(n, h)
		up = append(up,
			"ip netns add "+h.name(),
			fmt.Sprintf("ip link add %s up master bridge0 type veth peer name eth0 netns %[1]s", h.name()),
			fmt.Sprintf("ip -n %s address add %s/24 dev eth0", h.name(), h.ip()),
			fmt.Sprintf("ip -n %s link set eth0 up gso_max_size %d", h.name(), packetBytes),
			fmt.Sprintf("ip -n %s link set lo up", h.name()))
		down = append(down, "ip link delete "+h.name(), "ip netns delete "+h.name())
	}
	if err := runLines(ctx, up); err != nil {
		return err
	}
	return errors.Join(use(n), runLines(ctx, down))
}

// shape limits both directions of every host's link.
func (n network) shape(ctx context.Context, l link) error {
	shaper := fmt.Sprintf("root tbf rate %dmbit burst %d latency 50ms", int(l), l.burst())
	var lines []string
	for _, h := range n {
		lines = append(lines,
			fmt.Sprintf("tc qdisc replace dev %s %s", h.name(), shaper),
			fmt.Sprintf("tc -n %s qdisc replace dev eth0 %s", h.name(), shaper))
	}
	return runLines(ctx, lines)
}

func runLines(ctx context.Context, lines []string) error {
	for _, line := range lines {
		if err := run(ctx, strings.Fields(line)...); err != nil {
			return err
		}
	}
	return nil
}

// received returns the bytes that the hosts have taken from the bridge, headers included.
func (n network) received() (sum float64, err error) {
	for _, h := range n {
		counters, err := procField("thread-self/net/dev", h.name())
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
