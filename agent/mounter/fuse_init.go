package mounter

import (
	"bytes"
	"errors"
	"fmt"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// initExchange is a mount's INIT and its answer, in the kernel's format. The kernel asks only once, and holds every later
// server of the mount to that answer.
type initExchange struct {
	Request []byte `json:"request"`
	Reply   []byte `json:"reply"`
}

type initReply struct {
	fuse.OutHeader
	fuse.InitOut
}

// initialise takes the kernel's INIT, and returns the answer.
func (s *fuseServer) initialise(request []byte) []byte {
	s.folder.initialise(view[fuse.InitIn](padded(request)))
	out := make([]byte, smallReply)
	n, _ := s.protocol.HandleRequest([][]byte{request}, [][]byte{out}) // a failure is in the answer, for which there is room
	s.init = initExchange{Request: bytes.Clone(request), Reply: out[:n]}
	return s.init.Reply
}

// replay brings a new server to the terms that an earlier one agreed on. It is offered only the features that were agreed,
// and must accept them all.
func (s *fuseServer) replay(earlier initExchange) error {
	if len(earlier.Request) < int(unsafe.Sizeof(fuse.InHeader{})) || len(earlier.Request) > smallReply {
		return errors.New("the mount's INIT request is malformed")
	}
	request, agreed := padded(earlier.Request), view[initReply](padded(earlier.Reply))
	offer := view[fuse.InitIn](request)
	offer.Flags &= agreed.Flags
	offer.Flags2 &= agreed.Flags2
	now := view[initReply](padded(s.initialise(request[:len(earlier.Request)])))
	if now.Status != 0 || now.Flags64() != agreed.Flags64() || now.Minor < agreed.Minor || now.MaxWrite < agreed.MaxWrite {
		return fmt.Errorf("the mount uses FUSE 7.%d with flags %#x and writes of %d bytes, and this mounter has 7.%d, %#x and %d",
			agreed.Minor, agreed.Flags64(), agreed.MaxWrite, now.Minor, now.Flags64(), now.MaxWrite)
	}
	s.init = earlier
	return nil
}

// padded returns a copy that is long enough for view. Earlier kernels have shorter messages.
func padded(message []byte) []byte {
	long := make([]byte, smallReply)
	copy(long, message)
	return long
}
