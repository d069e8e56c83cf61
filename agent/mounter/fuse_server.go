package mounter

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/base/bufpool"
)

// The operations that the server tells apart, numbered as in linux/fuse.h.
const (
	opRead      = 15
	opWrite     = 16
	opInit      = 26
	opReadDir   = 28
	opInterrupt = 36
)

// notifyInvalidInode is FUSE_NOTIFY_INVAL_INODE, a message to the kernel that answers no request.
const notifyInvalidInode = 2

const (
	maxRequest  = 1 << 20
	maxInFlight = 64
	// maxInline bounds a hit that is answered by the goroutine that reads the requests. A larger one takes long enough
	// to be worth another processor.
	maxInline = 128 << 10
	// smallReply holds the reply to anything but a read of the file or of the folder.
	smallReply = 4096
)

// fuseServer answers the requests of one mount. One goroutine reads them and answers the small hits itself, so that a
// warm read costs no change of thread. Anything that may wait gets a goroutine of its own.
type fuseServer struct {
	device   int
	folder   *folder
	protocol *fuse.ProtocolServer
	batch    hitBatch     // belongs to the reader
	direct   directWrites // belongs to the reader
	budget   *requestBudget
	workers  sync.WaitGroup
	watch    *deviceWatch
	init     initExchange // belongs to the reader
}

// newFUSEServer reads no request yet. The caller closes the server's watch.
func newFUSEServer(device int, f *folder) (*fuseServer, error) {
	watch, err := newDeviceWatch(device)
	if err != nil {
		return nil, err
	}
	s := &fuseServer{device: device, folder: f, watch: watch, batch: hitBatch{reads: f.hits.Batch()}, budget: newRequestBudget(&allBuffered)}
	s.protocol = fuse.NewProtocolServer(f, &fuse.MountOptions{
		MaxWrite:                 maxRequest,
		MaxBackground:            maxInFlight,
		ExtraCapabilities:        fuse.CAP_ASYNC_DIO | fuse.CAP_DIRECT_IO_ALLOW_MMAP,
		DisabledCapabilities:     fuse.CAP_READDIRPLUS | fuse.CAP_PASSTHROUGH | fuse.CAP_ALLOW_IDMAP,
		ExplicitDataCacheControl: true,
		DisableXAttrs:            true,
		Logger:                   slog.NewLogLogger(f.log.Handler(), slog.LevelDebug),
		PanicHandler: func(cause any) fuse.Status {
			f.log.Error("A FUSE request panicked", "cause", cause)
			return fuse.EIO
		},
	})
	return s, nil
}

// serve reads requests until the mount has ended, or until it returns errInterrupted. Workers may outlast it.
func (s *fuseServer) serve() error {
	defer s.answerHits()
	requests := newRequestReader(s.device, s.watch)
	defer requests.rest()
	for {
		if !s.batch.hasRoom() || !requests.take() {
			requests.await(s.answerHits())
		}
		request, err := requests.current()
		if errors.Is(err, unix.ENODEV) { // unmounted
			return nil
		} else if err != nil {
			return err
		}
		switch header := view[fuse.InHeader](request); header.Opcode {
		case opRead:
			s.read(*view[fuse.ReadIn](request))
		case opInterrupt: // The kernel then sends no more of them. See uninterrupted.
			s.reply(header.Unique, fuse.ENOSYS, nil)
		case opInit:
			s.write(header.Unique, s.initialise(request), nil)
		default:
			s.answerHits()
			finished := s.direct.note(request)
			request, release := requests.keep(request)
			s.start(cap(request), func() {
				defer release()
				defer finished()
				s.dispatch(request)
			})
		}
	}
}

// drain waits until every request that was read is answered. The caller sees to it that no more are read.
func (s *fuseServer) drain(ctx context.Context) error { return s.budget.awaitEmpty(ctx) }

// view returns the structure that a request starts with. A request's buffer is longer than any of them.
func view[T fuse.InHeader | fuse.ReadIn | fuse.WriteIn | fuse.InitIn | initReply](request []byte) *T {
	return (*T)(unsafe.Pointer(&request[0]))
}

// start runs work beside the other requests, once there is room for the memory that it takes. It returns when another
// request may be read.
func (s *fuseServer) start(bytes int, work func()) {
	s.budget.acquire(int64(bytes))
	s.workers.Go(func() {
		defer s.budget.release(int64(bytes))
		work()
	})
	s.budget.awaitShare()
}

func (s *fuseServer) read(in fuse.ReadIn) {
	off, n, status := s.folder.readRange(&in)
	switch writes := s.direct.before(&in); {
	case n == 0:
		s.reply(in.Unique, status, nil)
	case len(writes) > 0 || n > maxInline || !s.batch.add(in.Unique, off, n):
		s.answerHits()
		s.startRead(in.Unique, off, n, writes...)
	}
}

func (s *fuseServer) startRead(unique uint64, off int64, n int, after ...*directWrite) {
	s.start(bufpool.Cost(n), func() {
		for _, write := range after {
			<-write.done
		}
		withReplyBuffer(n, func(data []byte) { s.reply(unique, s.folder.read(data, off), data) })
	})
}

// dispatch has the library decode a request and call the folder.
func (s *fuseServer) dispatch(request []byte) {
	header, size := view[fuse.InHeader](request), smallReply
	if header.Opcode == opReadDir {
		size += int(view[fuse.ReadIn](request).Size)
	}
	out := bufpool.Get(size)
	defer out.Release()
	switch n, status := s.protocol.HandleRequest([][]byte{request}, [][]byte{out.Bytes}); {
	case !status.Ok():
		s.reply(header.Unique, status, nil)
	case n > 0:
		s.write(header.Unique, out.Bytes[:n], nil)
	}
}

// reply answers with data, unless the status is an error.
func (s *fuseServer) reply(unique uint64, status fuse.Status, data []byte) {
	if !status.Ok() {
		data = nil
	}
	const size = unsafe.Sizeof(fuse.OutHeader{})
	header := fuse.OutHeader{Length: uint32(int(size) + len(data)), Status: -int32(status), Unique: unique}
	s.write(unique, (*[size]byte)(unsafe.Pointer(&header))[:], data)
}

func (s *fuseServer) write(unique uint64, head, data []byte) {
	_, err := unix.Writev(s.device, [][]byte{head, data})
	// The kernel has forgotten a request whose mount has ended.
	if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENODEV) {
		s.folder.log.Error("The kernel refused a reply", "request", unique, "error", err)
	}
}
