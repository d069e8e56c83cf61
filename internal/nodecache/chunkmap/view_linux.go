package chunkmap

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/nodecache/slots"
	"github.com/paceline-io/paceline/pkg/image"
)

// view is a volume's map and the node cache, as they came over one connection.
type view struct {
	conn      *net.UnixConn
	socket    uintptr // conn's descriptor
	files     []*os.File
	memory    *mapping
	stamps    *mapping
	cache     *slots.Reader
	unmap     func() // the cache
	chunkSize int64
	// users counts the reads under way, and one for the connection. The last to leave closes all of the above.
	users atomic.Int64
}

func dialView(ctx context.Context, socket, volume string) (*view, error) {
	conn, err := new(net.Dialer).DialUnix(ctx, "unix", nil, &net.UnixAddr{Net: "unix", Name: socket})
	if err != nil {
		return nil, err
	}
	v := &view{conn: conn}
	v.users.Store(1)
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout))
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	if err := v.handshake(volume); err != nil {
		v.release()
		return nil, err
	}
	_ = conn.SetDeadline(time.Time{})
	return v, nil
}

func (v *view) handshake(volume string) error {
	message, err := json.Marshal(request{Version: version, Volume: volume})
	if err != nil {
		return err
	}
	if _, err := v.conn.Write(message); err != nil {
		return err
	}
	r, err := v.receive()
	switch {
	case err != nil:
		return err
	case r.Error != "":
		return fmt.Errorf("the agent says: %s", r.Error)
	case len(v.files) != descriptors:
		return fmt.Errorf("the agent sent %d files", len(v.files))
	}
	if err := image.CheckChunkSize(r.ChunkSize); err != nil {
		return err
	}
	v.chunkSize = int64(r.ChunkSize)
	for _, file := range v.files {
		if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
			return errors.New("the agent sent something other than a file")
		}
	}
	if v.cache, err = slots.NewReader(v.files[2], v.files[3]); err != nil {
		return err
	}
	v.unmap = v.cache.Map()
	if v.memory, err = mapSharedMemory(v.files[0], unix.PROT_READ); err != nil {
		return err
	}
	if v.stamps, err = mapSharedMemory(v.files[1], unix.PROT_READ|unix.PROT_WRITE); err != nil {
		return err
	}
	if len(v.stamps.entries) != len(v.memory.entries) {
		return errors.New("the chunk map and its stamps differ in size")
	}
	raw, err := v.conn.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Control(func(fd uintptr) { v.socket = fd })
}

// receive reads the reply, and adds the files that came with it to the view's.
func (v *view) receive() (r reply, _ error) {
	message, control := make([]byte, maxMessage), make([]byte, syscall.CmsgSpace(descriptors*4))
	n, controlN, _, _, err := v.conn.ReadMsgUnix(message, control)
	if err != nil {
		return r, err
	}
	headers, err := syscall.ParseSocketControlMessage(control[:controlN])
	if err != nil {
		return r, err
	}
	for _, header := range headers {
		fds, _ := syscall.ParseUnixRights(&header) // any other kind has none
		for _, fd := range fds {
			v.files = append(v.files, os.NewFile(uintptr(fd), "the agent's file"))
		}
	}
	err = json.Unmarshal(message[:n], &r)
	return r, err
}

// wait returns when the connection or ctx has ended.
func (v *view) wait(ctx context.Context) {
	defer context.AfterFunc(ctx, func() { _ = v.conn.SetDeadline(time.Now()) })()
	_, _ = v.conn.Read(make([]byte, 1))
}

// acquire reports whether the view may be used until release is called.
func (v *view) acquire() bool {
	for {
		users := v.users.Load()
		if users == 0 || v.users.CompareAndSwap(users, users+1) {
			return users > 0
		}
	}
}

func (v *view) release() {
	if v.users.Add(-1) > 0 {
		return
	}
	if v.unmap != nil {
		v.unmap()
	}
	for _, m := range []*mapping{v.memory, v.stamps} {
		if m != nil {
			m.unmap()
		}
	}
	for _, file := range v.files {
		_ = file.Close() // nothing was written
	}
	_ = v.conn.Close()
}

// read fills p, if every chunk of it has an entry that holds. The bytes are right only if connected then reports true.
func (v *view) read(p []byte, off int64, wait bool) bool {
	end := off + int64(len(p))
	if off < 0 || (end-1)/v.chunkSize >= int64(len(v.memory.entries)) {
		return false
	}
	for at := off; at < end; at += v.chunkSize - at%v.chunkSize { // so that a miss copies nothing
		if _, ok := v.entry(at); !ok {
			return false
		}
	}
	for len(p) > 0 {
		part := p[:min(int64(len(p)), v.chunkSize-off%v.chunkSize)]
		if !v.readChunk(part, off, wait) {
			return false
		}
		v.stamps.stamp(off / v.chunkSize)
		p, off = p[len(part):], off+int64(len(part))
	}
	return true
}

func (v *view) entry(off int64) (Entry, bool) {
	e := Entry(v.memory.entries[off/v.chunkSize].Load())
	return e, e == Zeros || e != absent && e < reserved
}

func (v *view) readChunk(p []byte, off int64, wait bool) bool {
	e, ok := v.entry(off)
	if e == Zeros {
		clear(p)
		return true
	}
	return ok && v.cache.Read(slots.Chunk{Ref: slots.Ref(e), Length: int(v.chunkSize)}, p, int(off%v.chunkSize), wait) == nil
}

// connected asks the kernel whether the agent is still there. The goroutine that waits for its end may not have run
// since, while the next agent has already taken a write from another client. It is asked after the copy, because the
// next agent may also fill a slot again under a serial number that this one has used.
func (v *view) connected() bool {
	ready, err := unix.Poll([]unix.PollFd{{Fd: int32(v.socket), Events: unix.POLLIN}}, 0)
	return err == nil && ready == 0
}
