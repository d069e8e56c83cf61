//go:build linux

package sandbox

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
)

const (
	// BridgeIP is the sandbox's own address.
	BridgeIP = "10.77.0.254"
	// packetBytes bounds what a host hands to its link at once. It must fit the smallest burst of a shaper, or that spends
	// processor time on cutting packets up, which a network card does for free.
	packetBytes = 16 << 10
)

// Host is a network namespace on the bridge. Its name is also that of the bridge's end of its link.
type Host int

// Name is that of the namespace.
func (h Host) Name() string { return "host" + strconv.Itoa(int(h)) }

// IP is its address on the bridge.
func (h Host) IP() string { return "10.77.0." + strconv.Itoa(int(h)+1) }

// Command returns the words that run a command on the host.
func (h Host) Command(words ...string) []string {
	return slices.Concat([]string{"ip", "netns", "exec", h.Name()}, words)
}

// Listen opens a TCP port of the host.
func (h Host) Listen() (listener net.Listener, err error) {
	err = h.enter(func() (err error) {
		listener, err = net.Listen("tcp", h.IP()+":0")
		return err
	})
	return listener, err
}

// Dial connects to a TCP address as a process on the host would, and so reaches the host's loopback.
func (h Host) Dial(address netip.AddrPort) (conn *net.TCPConn, err error) {
	err = h.enter(func() (err error) {
		conn, err = net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(address))
		return err
	})
	return conn, err
}

// enter calls open on a thread in the host's namespace.
func (h Host) enter(open func() error) error {
	namespace, err := os.Open("/run/netns/" + h.Name())
	if err != nil {
		return err
	}
	defer namespace.Close()
	return OnOwnThread(func() error {
		if err := unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET); err != nil {
			return err
		}
		return open()
	})
}

// Cut has the host's packets dropped in silence, both ways, until Join.
func (h Host) Cut(ctx context.Context) error { return Lines(ctx, "ip link set "+h.Name()+" nomaster") }

// Join undoes Cut.
func (h Host) Join(ctx context.Context) error {
	return Lines(ctx, "ip link set "+h.Name()+" master bridge0")
}

// Network is hosts around a bridge, which lies in the sandbox's own namespace.
type Network []Host

// WithNetwork calls use with a network.
func WithNetwork(ctx context.Context, hosts int, use func(Network) error) error {
	var n Network
	up := []string{"ip link add bridge0 up type bridge", "ip address add " + BridgeIP + "/24 dev bridge0"}
	down := []string{"ip link delete bridge0"}
	for h := range Host(hosts) {
		n = append(n, h)
		up = append(up,
			"ip netns add "+h.Name(),
			fmt.Sprintf("ip link add %s up master bridge0 type veth peer name eth0 netns %[1]s", h.Name()),
			fmt.Sprintf("ip -n %s address add %s/24 dev eth0", h.Name(), h.IP()),
			fmt.Sprintf("ip -n %s link set eth0 up gso_max_size %d", h.Name(), packetBytes),
			fmt.Sprintf("ip -n %s link set lo up", h.Name()))
		down = append(down, "ip link delete "+h.Name(), "ip netns delete "+h.Name())
	}
	if err := Lines(ctx, up...); err != nil {
		return err
	}
	return errors.Join(use(n), Lines(ctx, down...))
}
