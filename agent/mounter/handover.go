package mounter

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// A successor asks the owner of some mounts for them on a socket of packets. Each packet is a message in JSON, with at most
// one descriptor.
//
//	successor           owner
//	hello       →                 the versions that it speaks
//	            ←       refuse    for good; or
//	            ←       wait      any number of times, while calls or volumes do not come to rest
//	            ←       prepare   with the chosen version
//	ready       →                 the owner now stops reading requests, and answers those that it holds
//	            ←       wait      if that takes too long; it serves again, and prepare follows later; or
//	            ←       volume, target, orphan, calls, successors
//	            ←       offer     the owner has let go
//	take        →
//
// The mounts change hands at the moment when the kernel queues take, and the successor reads no request before that. An
// owner that does not get it withdraws its offer by shutting its end for reading. Then either take is in its queue, or
// sending it fails. So the two never disagree, however long either is held up.
//
// A successor refuses a field that it does not know. Whatever adds one needs a new version, and must go on speaking the
// earlier ones in both roles.
const (
	firstVersion = 1
	// sharingVersion adds volumes that have or have had other than one target.
	sharingVersion = 2
	maxPacket      = 64 << 10
	// stepTimeout bounds the owner's wait for an answer, and for the whole of an offer.
	stepTimeout = 2 * time.Second
)

var handoverVersions = []int{firstVersion, sharingVersion}

type step string

const (
	stepHello      step = "hello"
	stepRefuse     step = "refuse"
	stepWait       step = "wait"
	stepPrepare    step = "prepare"
	stepReady      step = "ready"
	stepVolume     step = "volume"     // with the descriptor of /dev/fuse, if it has a session
	stepTarget     step = "target"     // of the volume before it, which has a sharingState
	stepOrphan     step = "orphan"     // a target
	stepCalls      step = "calls"      // with the socket on which the owner takes calls
	stepSuccessors step = "successors" // with the socket on which it takes successors
	stepOffer      step = "offer"
	stepTake       step = "take"
)

type message struct {
	Step     step         `json:"step"`
	Versions []int        `json:"versions,omitempty"`
	Scope    string       `json:"scope,omitempty"`
	Reason   string       `json:"reason,omitempty"`
	Target   string       `json:"target,omitempty"`
	Volume   *volumeState `json:"volume,omitempty"`
}

type volumeState struct {
	Mount   Mount         `json:"mount"`
	Named   string        `json:"named"`
	Session *sessionState `json:"session,omitempty"`
	// Ended says that there was a session, and that the kernel has let go of its mount.
	Ended bool `json:"ended,omitempty"`
	// Sharing says that the volume's targets follow. If it has none, Mount and Named describe its last.
	Sharing *sharingState `json:"sharing,omitempty"`
}

type sharingState struct {
	Device uint64 `json:"device"`
}

// holdings is what changes hands.
type holdings struct {
	volumes []*volume
	orphans []string
	calls   *sharedSocket // nil for ServeFile
}

const noDescriptor = -1

// errHungUp marks the failures of the connection, after which a successor may ask again.
var errHungUp = errors.New("the other mounter has hung up or does not answer")

// peer is the other side of a hand-over.
type peer struct {
	*net.UnixConn
	packet []byte
}

func newPeer(conn *net.UnixConn) peer { return peer{conn, make([]byte, maxPacket)} }

func (p peer) send(m message, fd int) error {
	packet, err := json.Marshal(m)
	if err != nil {
		return err
	}
	var rights []byte
	if fd != noDescriptor {
		rights = unix.UnixRights(fd)
	}
	if _, _, err := p.WriteMsgUnix(packet, rights, nil); err != nil {
		return fmt.Errorf("%w: %w", errHungUp, err)
	}
	return nil
}

// receive returns a message, and a descriptor that the caller must close, or noDescriptor.
func (p peer) receive() (m message, fd int, err error) {
	rights := make([]byte, unix.CmsgSpace(4))
	n, rightsLength, flags, _, err := p.ReadMsgUnix(p.packet, rights)
	if err == nil && n == 0 {
		err = io.EOF
	}
	if err != nil {
		return m, noDescriptor, fmt.Errorf("%w: %w", errHungUp, err)
	}
	var fds []int
	if controls, _ := unix.ParseSocketControlMessage(rights[:rightsLength]); len(controls) > 0 { // the kernel wrote them
		fds, _ = unix.ParseUnixRights(&controls[0])
	}
	decoder := json.NewDecoder(bytes.NewReader(p.packet[:n]))
	decoder.DisallowUnknownFields()
	if err = decoder.Decode(&m); flags&(unix.MSG_TRUNC|unix.MSG_CTRUNC) != 0 || len(fds) > 1 {
		err = errors.New("it is too long, or this process may open no more files")
	}
	if err != nil {
		for _, fd := range fds {
			_ = unix.Close(fd)
		}
		return m, noDescriptor, fmt.Errorf("reading a message of the other mounter: %w", err)
	}
	if len(fds) == 0 {
		return m, noDescriptor, nil
	}
	return m, fds[0], nil
}

// expect receives a message of one step that needs no descriptor.
func (p peer) expect(want step) (message, error) {
	m, fd, err := p.receive()
	if fd != noDescriptor {
		_ = unix.Close(fd)
	}
	if err == nil && m.Step != want {
		err = fmt.Errorf("the other mounter says %q instead of %q", m.Step, want)
	}
	return m, err
}

func (p peer) startStep() { _ = p.SetDeadline(time.Now().Add(stepTimeout)) }
