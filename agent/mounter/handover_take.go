package mounter

import (
	"context"
	"errors"
	"fmt"
	"net"

	"golang.org/x/sys/unix"
)

func dialPredecessor(socket string) (peer, error) {
	conn, err := net.DialUnix("unixpacket", nil, &net.UnixAddr{Net: "unixpacket", Name: socket})
	if err != nil {
		return peer{}, err
	}
	if !fromRoot(conn) {
		return peer{}, errors.Join(fmt.Errorf("%s is not root's", socket), conn.Close())
	}
	return newPeer(conn), nil
}

// takeOver is the successor's side of a hand-over. If it fails, the predecessor has lost nothing.
func (o *owner) takeOver(ctx context.Context, predecessor peer) (*holdings, error) {
	defer predecessor.Close()
	defer context.AfterFunc(ctx, func() { _ = predecessor.Close() })()
	var h holdings
	err := o.collect(predecessor, &h)
	if err == nil {
		o.log.Debug("Holding every mount")
		err = predecessor.send(message{Step: stepTake}, noDescriptor)
	}
	if err != nil {
		for _, s := range liveSessions(h.volumes) {
			s.close()
		}
		h.calls.close()
		o.successors.close()
		o.successors = nil
		return nil, errors.Join(err, o.flock(unix.LOCK_UN))
	}
	for _, s := range liveSessions(h.volumes) {
		go s.run()
	}
	o.log.Info("Took the mounts over", "mounts", len(h.volumes))
	return &h, nil
}

// collect asks for the mounts, and returns when they are on offer and nothing that could fail is left to do.
func (o *owner) collect(predecessor peer, h *holdings) error {
	if err := predecessor.send(message{Step: stepHello, Versions: handoverVersions, Scope: o.scope}, noDescriptor); err != nil {
		return err
	}
	for reported := ""; ; {
		m, fd, err := predecessor.receive()
		if err != nil {
			return err
		}
		o.log.Debug("Taking over", "step", m.Step)
		switch carries := fd != noDescriptor; {
		case m.Step == stepVolume && m.Volume != nil && carries == (m.Volume.Session != nil):
			err = o.restore(h, m.Volume, fd)
		case m.Step == stepCalls && carries:
			h.calls = &sharedSocket{fd}
		case m.Step == stepSuccessors && carries:
			o.successors = &sharedSocket{fd}
		case carries:
			return errors.Join(fmt.Errorf("the running mounter sends a descriptor with %q", m.Step), unix.Close(fd))
		case m.Step == stepTarget && m.Volume != nil && len(h.volumes) > 0:
			v := h.volumes[len(h.volumes)-1]
			v.targets = append(v.targets, target{Mount: m.Volume.Mount, named: m.Volume.Named})
		case m.Step == stepOrphan:
			h.orphans = append(h.orphans, m.Target)
		case m.Step == stepRefuse:
			return fmt.Errorf("the running mounter refuses to hand over: %s", m.Reason)
		case m.Step == stepWait:
			if m.Reason != reported {
				o.log.Info("The running mounter cannot hand over yet", "reason", m.Reason)
			}
			reported = m.Reason
		case m.Step == stepPrepare:
			err = predecessor.send(message{Step: stepReady}, noDescriptor)
		case m.Step == stepOffer && o.successors != nil:
			return o.flock(unix.LOCK_SH)
		default:
			return fmt.Errorf("the running mounter sends an unexpected %q", m.Step)
		}
		if err != nil {
			return err
		}
	}
}

func (o *owner) restore(h *holdings, state *volumeState, kernel int) error {
	v := newVolume(target{Mount: state.Mount, named: state.Named})
	if state.Sharing != nil {
		v.last, v.targets, v.device, v.joined = v.targets[0], nil, state.Sharing.Device, true
	}
	if state.Session != nil {
		s, err := restoreSession(kernel, v.first, state.Session, o.log.With("volume", v.first.Export))
		if err != nil {
			return fmt.Errorf("taking over volume %s: %w", v.first.Export, err)
		}
		v.session.Store(s)
	} else if state.Ended {
		v.session.Store(endedSession())
	}
	h.volumes = append(h.volumes, v)
	return nil
}
