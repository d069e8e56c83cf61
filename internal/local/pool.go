// Package local runs a pool on one machine, with no root and no cluster: real agents as child processes on
// loopback, and a file in place of the API server.
//
//	DIR/pool.json       the pool's state, which commands change and agents follow
//	DIR/authority.json  the key that signs the pool's certificates
//	DIR/*.lock          empty files, by which processes take turns
//	DIR/node-K/         all data of node K, and its sockets
package local

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/gofrs/flock"

	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

const (
	poolFile      = "pool.json"
	authorityFile = "authority.json"
	// Namespace holds every local image and volume.
	Namespace = "local"
	// certificateLifetime outlasts any process, since each start issues anew.
	certificateLifetime = 10 * 365 * 24 * time.Hour
)

// Pool is a local pool's folder. Many processes may use it at once.
type Pool struct {
	dir   string
	files disk.FS
}

// contents is the pool file.
type contents struct {
	Nodes int        `json:"nodes"`
	State pool.State `json:"state"`
	// IPs holds, by node name, where agents listen that are not on loopback.
	IPs map[string]string `json:"ips,omitempty"`
	// Sources holds the file or URL that each image was imported from, by image ID.
	Sources map[string]string `json:"sources,omitempty"`
	// SourceOptions holds what else a repair needs, for those images that need any.
	SourceOptions map[string]sourceOptions `json:"sourceOptions,omitempty"`
	// Uploaded holds, by image ID, what the agents last said of whether the bucket has an image.
	Uploaded map[string]bool `json:"uploaded,omitempty"`
	// Adopting is nil unless the pool has yet to copy images of another.
	Adopting *adoption `json:"adopting,omitempty"`
}

// Open opens the pool that `local up` made in a folder.
func Open(dir string) (*Pool, error) {
	if _, err := os.Stat(filepath.Join(dir, poolFile)); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no pool in %s: start one with `paceline local up --dir %[1]s`", dir)
	}
	return openFolder(dir)
}

// openFolder resolves links, so that sockets and URIs are the same by whichever path the pool is named.
func openFolder(dir string) (*Pool, error) {
	files, err := disk.Dir(dir)
	if err != nil {
		return nil, err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	dir, err = filepath.EvalSymlinks(dir)
	return &Pool{dir: dir, files: files}, err
}

// NodeName returns the name of a node, and of its folder.
func NodeName(node int) string { return "node-" + strconv.Itoa(node) }

func (p *Pool) nodeDir(node int) string { return filepath.Join(p.dir, NodeName(node)) }

func (p *Pool) read() (contents, error) {
	c := contents{
		State: pool.State{Addresses: map[string]string{}, ComputeNodes: map[string]bool{}},
		IPs:   map[string]string{}, Sources: map[string]string{}, SourceOptions: map[string]sourceOptions{}, Uploaded: map[string]bool{},
	}
	if err := record.Read(p.files, poolFile, &c); err != nil {
		return c, fmt.Errorf("the pool in %s: %w", p.dir, err)
	}
	return c, nil
}

// errUnchanged is what a change returns to leave the pool file as it is.
var errUnchanged = errors.New("unchanged")

// update changes the pool file, one process at a time. change gets empty contents if there is no file yet.
func (p *Pool) update(change func(*contents) error) (err error) {
	lock := flock.New(filepath.Join(p.dir, "pool.lock"))
	if err := lock.Lock(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lock.Unlock()) }()

	c, err := p.read()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := change(&c); errors.Is(err, errUnchanged) {
		return nil
	} else if err != nil {
		return err
	}
	return record.Write(p.files, poolFile, c)
}

func (p *Pool) credentials(holder pki.Identity) (*pki.Credentials, error) {
	var authority pki.Authority
	if err := record.Read(p.files, authorityFile, &authority); err != nil {
		return nil, fmt.Errorf("the pool in %s: %w", p.dir, err)
	}
	bundle, err := authority.Issue(holder, certificateLifetime)
	if err != nil {
		return nil, err
	}
	var credentials pki.Credentials
	return &credentials, credentials.Set(bundle)
}

// receivers returns the addresses of the agents that take imports, from node 0 on. A compute node may leave in the middle of one.
func (c contents) receivers() (addresses []string) {
	for node := range c.Nodes {
		if address := c.State.Addresses[NodeName(node)]; address != "" && !c.State.ComputeNodes[NodeName(node)] {
			addresses = append(addresses, address)
		}
	}
	return addresses
}

// addresses returns those of the agents that have started.
func (c contents) addresses() []string {
	return slices.DeleteFunc(slices.Collect(maps.Values(c.State.Addresses)), func(address string) bool { return address == "" })
}
