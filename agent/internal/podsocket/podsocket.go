// Package podsocket serves the NBD sockets that pods get in mode Socket. Each is good for one volume, and lies alone in
// a folder that the mounter binds into the pod:
//
//	RUN/sockets/HASH.json      the volume, the target, and whether it is read-only
//	RUN/sockets/HASH/nbd.sock  its socket
//
// A bind mount holds on to the folder itself, so that must last as long as the pod, through restarts of the agent.
// Only the socket in it is made anew.
package podsocket

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/base/unixsocket"
	"github.com/paceline-io/paceline/pkg/disk"
)

const (
	// Name is that of the socket in its folder.
	Name = "nbd.sock"

	socketsDir   = "sockets"
	recordSuffix = ".json"
)

// Socket names a socket. Pods that share a volume have one each, told apart by Target. Otherwise that is empty.
type Socket struct {
	Volume string `json:"volume"`
	Target string `json:"target,omitempty"`
}

// Folder returns the socket's folder, relative to the agent's run folder. It is named by a hash, because a volume's ID can
// be too long for a socket's path.
func (s Socket) Folder() string {
	hash := sha256.Sum256([]byte(s.Volume + s.Target)) // a target starts with a slash, and an ID has none
	return filepath.Join(socketsDir, hex.EncodeToString(hash[:16]))
}

// access is what a socket allows.
type access struct {
	Socket
	ReadOnly bool `json:"readOnly,omitempty"`
}

// Set is the sockets of one agent. Calls for the same volume must not overlap.
type Set struct {
	runDir  string
	files   disk.FS
	exports nbd.Exports
	log     *slog.Logger

	mu      sync.Mutex
	servers map[Socket]*server
}

type server struct {
	access
	stop    context.CancelFunc
	stopped chan struct{}
}

// Open serves again the sockets that an earlier agent had. One that fails is logged, and harms no other.
func Open(runDir string, exports nbd.Exports, log *slog.Logger) (*Set, error) {
	files, err := disk.Dir(runDir)
	if err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(filepath.Join(runDir, socketsDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	s := &Set{runDir: runDir, files: files, exports: exports, log: log, servers: map[Socket]*server{}}
	for _, entry := range entries {
		if !strings.HasSuffix(entry.Name(), recordSuffix) {
			continue
		}
		var a access
		err := record.Read(files, filepath.Join(socketsDir, entry.Name()), &a)
		if err == nil {
			err = s.start(a)
		}
		if err != nil {
			log.Error("Could not serve a pod's socket again", "file", entry.Name(), "error", err)
		}
	}
	return s, nil
}

// MakeFolder makes the folder of a socket, unless it exists.
func (s *Set) MakeFolder(socket Socket) error {
	folder := filepath.Join(s.runDir, socket.Folder())
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return err
	}
	return os.Chmod(folder, 0o755)
}

// Serve serves a socket in its folder until Remove. If it is served so already, its clients are left alone.
func (s *Set) Serve(socket Socket, readOnly bool) error {
	a := access{socket, readOnly}
	if s.serves(a) {
		return nil
	}
	s.stop(socket)
	if err := record.Write(s.files, socket.Folder()+recordSuffix, a); err != nil {
		return err
	}
	return s.start(a)
}

// Remove ends a socket's connections, and removes it and its folder. Without those it does nothing.
func (s *Set) Remove(socket Socket) error {
	s.stop(socket)
	folder := filepath.Join(s.runDir, socket.Folder())
	if err := os.RemoveAll(folder + recordSuffix); err != nil {
		return err
	}
	return os.RemoveAll(folder)
}

// Close ends all connections, and leaves what the next agent needs. No other call may be under way.
func (s *Set) Close() {
	for _, running := range s.servers {
		running.stop()
	}
	for _, running := range s.servers {
		<-running.stopped
	}
}

func (s *Set) serves(a access) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	running := s.servers[a.Socket]
	return running != nil && running.access == a
}

func (s *Set) start(a access) error {
	path := filepath.Join(s.runDir, a.Folder(), Name)
	listener, err := unixsocket.Listen(path)
	if err != nil {
		return fmt.Errorf("listening for the pod of volume %s: %w", a.Volume, err)
	}
	// Any uid in the pod may connect. On the node, only root gets into the folder above.
	if err := os.Chmod(path, 0o666); err != nil {
		return errors.Join(err, listener.Close())
	}
	ctx, stop := context.WithCancel(context.Background())
	running := &server{a, stop, make(chan struct{})}
	go func() {
		defer close(running.stopped)
		log := slog.New(limitRate(s.log.Handler())).With("volume", a.Volume)
		if err := nbd.ServeExport(ctx, listener, s.exports, a.Volume, a.ReadOnly, log); err != nil {
			s.log.Error("Stopped serving a pod's socket", "volume", a.Volume, "error", err)
		}
	}()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.servers[a.Socket] = running
	return nil
}

// stop returns once no request of the socket's can reach the volume.
func (s *Set) stop(socket Socket) {
	s.mu.Lock()
	running := s.servers[socket]
	delete(s.servers, socket)
	s.mu.Unlock()
	if running != nil {
		running.stop()
		<-running.stopped
	}
}
