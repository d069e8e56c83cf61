package mounter

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
)

// A call is POST /VERSION/NAME with a JSON body. The answer is 200 with another, or a status from the table below with the
// message as plain text. Mounters are replaced rarely and so are often older than their agent: one that meets a
// version, call or field that it does not know refuses, and never does half of what was asked.
const (
	apiVersion = "v1"
	maxMessage = 1 << 20
	// maxOrphans keeps a reply within maxMessage. The rest follow as those are unmounted.
	maxOrphans = 250

	callMount   = "mount"
	callUnmount = "unmount"
	callCheck   = "check"
	callFind    = "find"
	callOrphans = "orphans"
	callOwner   = "owner"
	// Released mounters lack these.
	callShare = "share"
	callLeave = "leave"
	callGrow  = "grow"
)

// The errors that a caller can tell apart.
var (
	// ErrInvalid marks a request that the mounter will never accept.
	ErrInvalid = errors.New("invalid request")
	// ErrConflict says that the target or the export is in another mount, which was left alone.
	ErrConflict = errors.New("conflicting mount")
	// ErrBusy says that the target is unmounted, and that a process or a bind mount still uses its volume.
	ErrBusy = errors.New("volume in use")
	// ErrNotMounted is the answer for a target or an export that is not mounted, or whose mounter has died.
	ErrNotMounted = errors.New("not mounted")

	// errOtherMounter is no ErrConflict, which after an unmount says that the export is not at the target.
	errOtherMounter = errors.New("a mounter of another name has made the mount")
)

var errorOfStatus = map[int]error{
	http.StatusBadRequest:         ErrInvalid,
	http.StatusConflict:           ErrConflict,
	http.StatusLocked:             ErrBusy,
	http.StatusGone:               ErrNotMounted,
	http.StatusMisdirectedRequest: errOtherMounter,
}

// Mode says how a volume appears at its target.
type Mode string

const (
	// File is a folder with the volume in it as disk.img.
	File Mode = "File"
	// Filesystem is the file system that the volume holds.
	Filesystem Mode = "Filesystem"
	// Block is the volume as a block device.
	Block Mode = "Block"
	// Socket is a folder with nbd.sock, on which the agent serves that volume alone. The agent must have made its own
	// folder for the socket, and is the one that enforces ReadOnly.
	Socket Mode = "Socket"
)

// Mount describes a mount.
type Mount struct {
	// Target is the folder, or for Block the file, to make and mount on. Its parent must exist.
	Target string `json:"target"`
	// Socket and Export say where the volume is served over NBD.
	Socket   string `json:"socket"`
	Export   string `json:"export"`
	Mode     Mode   `json:"mode"`
	ReadOnly bool   `json:"readOnly,omitempty"`
}

type unmountRequest struct {
	Target string `json:"target"`
	Export string `json:"export"`
}

type leaveReply struct {
	InUse bool `json:"inUse"`
}

type findRequest struct {
	Export string `json:"export"`
	// Target asks for one of several. Released mounters refuse it.
	Target string `json:"target,omitempty"`
}

type growRequest struct {
	Export string `json:"export"`
	Size   int64  `json:"size"`
}

// Mounted says where an export is mounted.
type Mounted struct {
	Target string `json:"target"`
	// Usage is nil unless the mode is Filesystem.
	Usage *Usage `json:"usage,omitempty"`
}

type orphansReply struct {
	Targets []string `json:"targets"`
}

type ownerReply struct {
	// Namespace is the mounter's mount namespace, which tells its container from its successor's.
	Namespace string `json:"namespace"`
}

// Usage is how full a file system is.
type Usage struct {
	Bytes          int64 `json:"bytes"`
	UsedBytes      int64 `json:"usedBytes"`
	AvailableBytes int64 `json:"availableBytes"`
	Inodes         int64 `json:"inodes"`
	UsedInodes     int64 `json:"usedInodes"`
}

type (
	request interface {
		struct{} | Mount | unmountRequest | findRequest | growRequest
	}
	reply interface {
		struct{} | Mounted | leaveReply | orphansReply | ownerReply
	}
)

func thisOwner() (ownerReply, error) {
	namespace, err := os.Readlink("/proc/self/ns/mnt")
	return ownerReply{Namespace: namespace}, err
}

func handler(t *table) http.Handler {
	mux := http.NewServeMux()
	handle(mux, callMount, withoutReply(t.mount))
	handle(mux, callUnmount, withoutReply(t.unmount))
	handle(mux, callShare, withoutReply(t.share))
	handle(mux, callLeave, t.leave)
	handle(mux, callGrow, withoutReply(t.grow))
	handle(mux, callCheck, withoutReply(t.check))
	handle(mux, callFind, t.find)
	handle(mux, callOrphans, t.listOrphans)
	handle(mux, callOwner, func(context.Context, struct{}) (ownerReply, error) { return thisOwner() })
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		message := fmt.Sprintf("this mounter speaks API %s and does not know %s %s", apiVersion, r.Method, r.URL.Path)
		http.Error(w, message, http.StatusNotImplemented)
	})
	return mux
}

func handle[Request request, Reply reply](mux *http.ServeMux, name string, call func(context.Context, Request) (Reply, error)) {
	mux.HandleFunc("POST /"+apiVersion+"/"+name, func(w http.ResponseWriter, r *http.Request) {
		decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxMessage))
		decoder.DisallowUnknownFields()
		var request Request
		if err := decoder.Decode(&request); err != nil {
			http.Error(w, "this mounter cannot read the request: "+err.Error(), http.StatusNotImplemented)
		} else if reply, err := call(r.Context(), request); err != nil {
			http.Error(w, err.Error(), statusOf(err))
		} else {
			_ = json.NewEncoder(w).Encode(reply) // it fails only if the caller has gone
		}
	})
}

func withoutReply[Request request](call func(context.Context, Request) error) func(context.Context, Request) (struct{}, error) {
	return func(ctx context.Context, r Request) (struct{}, error) { return struct{}{}, call(ctx, r) }
}

func statusOf(err error) int {
	for status, kind := range errorOfStatus {
		if errors.Is(err, kind) {
			return status
		}
	}
	return http.StatusInternalServerError
}
