package mounter

import (
	"errors"
	"log/slog"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/nbd"
)

// sessionState is all that a successor needs besides the descriptor. Open files need nothing: every handle is 0, nodes have
// fixed numbers, and the kernel keeps the locks.
type sessionState struct {
	Size   int64        `json:"size"`
	Init   initExchange `json:"init"`
	Folder attributes   `json:"folder"`
	File   attributes   `json:"file"`
	// WrittenDirectly says that an open must drop the page cache.
	WrittenDirectly bool `json:"writtenDirectly,omitempty"`
	// Failure says why the volume's I/O fails for good. An export that has since taken its name is another volume.
	Failure string `json:"failure,omitempty"`
}

// attributes are those that can change.
type attributes struct {
	Mode uint32 `json:"mode"`
	UID  uint32 `json:"uid"`
	GID  uint32 `json:"gid"`
	// The times are those of access, modification and change. A pod can set years that JSON has no date for.
	Seconds     [3]uint64 `json:"seconds"`
	Nanoseconds [3]uint32 `json:"nanoseconds"`
}

func attributesOf(a fuse.Attr) attributes {
	return attributes{
		Mode: a.Mode, UID: a.Uid, GID: a.Gid,
		Seconds: [3]uint64{a.Atime, a.Mtime, a.Ctime}, Nanoseconds: [3]uint32{a.Atimensec, a.Mtimensec, a.Ctimensec},
	}
}

func (a attributes) applyTo(attr fuse.Attr) fuse.Attr {
	attr.Mode, attr.Uid, attr.Gid = attr.Mode&unix.S_IFMT|a.Mode&0o777, a.UID, a.GID
	attr.Atime, attr.Mtime, attr.Ctime = a.Seconds[0], a.Seconds[1], a.Seconds[2]
	attr.Atimensec, attr.Mtimensec, attr.Ctimensec = a.Nanoseconds[0], a.Nanoseconds[1], a.Nanoseconds[2]
	return attr
}

// state describes a paused session.
func (s *session) state() *sessionState {
	f := s.server.folder
	state := &sessionState{
		Size: s.agent.Size(), Init: s.server.init, Folder: attributesOf(f.attr(folderNode)), File: attributesOf(f.attr(fileNode)),
		WrittenDirectly: f.writtenDirectly.Load(),
	}
	if err := s.agent.Err(); err != nil {
		state.Failure = err.Error()
	}
	return state
}

// restoreSession is newSession for a mount that another process has served. It closes kernel if it fails, and does not wait
// for the agent.
func restoreSession(kernel int, m Mount, state *sessionState, log *slog.Logger) (*session, error) {
	agent := nbd.Redial(m.Socket, m.Export, state.Size, log)
	if state.Failure != "" {
		log.Error("Taking over a mount whose I/O fails", "error", state.Failure)
		_ = agent.Close()
	}
	s, err := newSession(kernel, m, agent, log)
	if err != nil {
		return nil, errors.Join(err, agent.Close(), unix.Close(kernel))
	}
	if err := s.server.replay(state.Init); err != nil {
		s.close()
		return nil, err
	}
	s.server.folder.writtenDirectly.Store(state.WrittenDirectly)
	attrs := s.server.folder.attrs
	attrs[folderNode], attrs[fileNode] = state.Folder.applyTo(attrs[folderNode]), state.File.applyTo(attrs[fileNode])
	return s, nil
}
