package chunkmap

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/nodecache/slots"
)

// The mounter sends a request as JSON. The agent answers with one message of JSON, which carries four descriptors
// unless it has an error: the map, its stamps, and the node cache's index and data. Neither says anything more, and the
// map holds until either closes the connection.
const (
	version          = 1
	maxMessage       = 4096
	descriptors      = 4
	handshakeTimeout = 10 * time.Second
	acceptPause      = 100 * time.Millisecond
)

type request struct {
	Version int    `json:"version"`
	Volume  string `json:"volume"`
}

type reply struct {
	Error     string `json:"error,omitempty"`
	ChunkSize int    `json:"chunkSize,omitempty"`
}

// Socket returns where the agent with an NBD socket shares its maps.
func Socket(nbdSocket string) string { return strings.TrimSuffix(nbdSocket, ".sock") + ".map" }

// Share is what a mounter needs to serve a volume's hits.
type Share struct {
	Map   *Map
	Cache *slots.File
	// Replaced is closed when the node cache has moved to other files.
	Replaced <-chan struct{}
}

// Serve shares the maps that find returns until ctx ends, and closes l. No failure of it matters to a guest, whose
// reads then go over NBD.
func Serve(ctx context.Context, l *net.UnixListener, find func(volume string) (Share, error)) {
	var connections sync.WaitGroup
	defer connections.Wait()
	defer l.Close()
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	for {
		conn, err := l.AcceptUnix()
		if err == nil {
			connections.Go(func() { serveConn(ctx, conn, find) })
		} else if errors.Is(err, net.ErrClosed) || !wake.Sleep(ctx, acceptPause) {
			return
		}
	}
}

func serveConn(ctx context.Context, conn *net.UnixConn, find func(string) (Share, error)) {
	// Only this goroutine closes the connection. A second Close would return before the first had ended it, and so would Serve.
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout))
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	share, err := answer(conn, find)
	if err != nil {
		_ = json.NewEncoder(conn).Encode(reply{Error: err.Error()})
		return
	}
	_ = conn.SetDeadline(time.Time{})

	left := make(chan struct{})
	go func() {
		defer close(left)
		_, _ = conn.Read(make([]byte, 1))
	}()
	select {
	case <-ctx.Done():
	case <-left:
	case <-share.Replaced:
	case <-share.Map.closed:
	}
}

func answer(conn *net.UnixConn, find func(string) (Share, error)) (Share, error) {
	var r request
	if err := json.NewDecoder(io.LimitReader(conn, maxMessage)).Decode(&r); err != nil {
		return Share{}, err
	}
	if r.Version != version {
		return Share{}, fmt.Errorf("this agent shares chunk maps of version %d, not %d", version, r.Version)
	}
	share, err := find(r.Volume)
	if err != nil {
		return Share{}, err
	}
	index, data, ok := share.Cache.Descriptors()
	if !ok {
		return Share{}, errors.New("the node cache is not in a file")
	}
	memory, memoryErr := share.Map.files[0].SyscallConn()
	stamps, stampsErr := share.Map.files[1].SyscallConn()
	if err := errors.Join(memoryErr, stampsErr); err != nil {
		return Share{}, err
	}
	message, err := json.Marshal(reply{ChunkSize: share.Map.ChunkSize()})
	if err != nil {
		return Share{}, err
	}
	return share, send(conn, message, nil, memory, stamps, index, data)
}

// send writes a message with the descriptors fds and those of files, which stay open meanwhile.
func send(conn *net.UnixConn, message []byte, fds []int, files ...syscall.RawConn) error {
	if len(files) == 0 {
		_, _, err := conn.WriteMsgUnix(message, syscall.UnixRights(fds...), nil)
		return err
	}
	var err error
	closed := files[0].Control(func(fd uintptr) { err = send(conn, message, append(fds, int(fd)), files[1:]...) })
	return errors.Join(closed, err)
}
