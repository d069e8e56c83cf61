// Package pool is the language between a control plane and its agents. The control plane, which is the API server
// in a cluster and a file in local mode, hands each agent a State, and each agent answers with a Report.
package pool

import (
	"fmt"
	"slices"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

// Format is the version of the JSON encodings of State and Layout.
const Format = 1

// State is everything an agent needs to know. An agent keeps the last one on disk and serves from it while the
// control plane is away.
type State struct {
	Layout   Layout   `json:"layout"`
	Settings Settings `json:"settings"`
	// Addresses maps a node's name to the host:port of its peer service. They change without a new epoch. A node that
	// the control plane has given up has no entry, and one whose address is not known yet has an empty one.
	Addresses map[string]string `json:"addresses"`
	// ComputeNodes holds those of Addresses that run instances and have no copy of any chunk. Nobody waits for one.
	ComputeNodes map[string]bool `json:"computeNodes,omitempty"`
	// Limits bounds, by node, all that an agent keeps on its disk. An agent needs only its own entry, and may have none.
	Limits map[string]int64 `json:"limits,omitempty"`
	// Images holds the images whose import is complete, and no others.
	Images     []Image    `json:"images"`
	Tombstones Tombstones `json:"tombstones,omitempty"`
	// Roots is nil until the control plane has gathered them for these tombstones. Without them, nothing is deleted.
	Roots *Roots `json:"roots,omitempty"`
}

// Settings is the repository's configuration.
type Settings struct {
	ChunkSize int `json:"chunkSize"`
	// CacheBytes bounds the node cache on disk, MemoryCacheBytes the decompressed chunks in memory.
	CacheBytes       int64 `json:"cacheBytes"`
	MemoryCacheBytes int64 `json:"memoryCacheBytes"`
	// CacheEviction names the node cache's policy. A chunk unused for CacheTTL leaves it, unless that is 0.
	CacheEviction string        `json:"cacheEviction"`
	CacheTTL      time.Duration `json:"cacheTTL,omitempty"`
	WriteCache    WriteCache    `json:"writeCache"`
	// DiskModel names the model of the nodes' drives. With PaceDisk, real I/O is slowed to it.
	DiskModel string `json:"diskModel"`
	// CustomDiskModel is a model in YAML, which takes the place of DiskModel.
	CustomDiskModel string `json:"customDiskModel,omitempty"`
	PaceDisk        bool   `json:"paceDisk,omitempty"`
	// RebalanceBytesPerSecond bounds the copies that one node moves, unless it is 0.
	RebalanceBytesPerSecond int64 `json:"rebalanceBytesPerSecond"`
	// DeletionGrace is how long an agent keeps an image's chunks after it has seen its tombstone.
	DeletionGrace time.Duration `json:"deletionGrace"`
	// KeepFreePercent of the data folder's file system is left to the rest of the node.
	KeepFreePercent int `json:"keepFreePercent"`
	// ReadTimeout is how long a read waits while a node that may hold its chunk is out of reach.
	ReadTimeout time.Duration `json:"readTimeout"`
	// ScrubInterval is the pause between two readings of all that an agent stores.
	ScrubInterval time.Duration `json:"scrubInterval"`
	// MountNamespaces lists the namespaces whose images the kernel may mount as file systems.
	MountNamespaces []string `json:"mountNamespaces,omitempty"`
	// AllVolumesMove lets any volume change nodes, as in a local pool. Otherwise only movable claims do.
	AllVolumesMove bool `json:"allVolumesMove,omitempty"`
	// ObjectStore is the bucket that keeps the pool's images, if it has one.
	ObjectStore bucket.Location `json:"objectStore,omitzero"`
}

// WriteCache configures each node's non-volatile write cache. The rest but for Bytes is an [nvcache.Cleaning].
type WriteCache struct {
	Bytes       int64          `json:"bytes"`
	Order       nvcache.Order  `json:"order"`
	Policy      nvcache.Policy `json:"policy"`
	HighPercent int            `json:"highPercent"`
	LowPercent  int            `json:"lowPercent"`
}

// Cleaning returns what the cache destages when.
func (w WriteCache) Cleaning() nvcache.Cleaning {
	return nvcache.Cleaning{Order: w.Order, Policy: w.Policy, HighPercent: w.HighPercent, LowPercent: w.LowPercent}
}

// Model returns the model of the nodes' drives.
func (s Settings) Model() (disk.Model, error) {
	if s.CustomDiskModel == "" {
		return disk.ModelNamed(s.DiskModel)
	}
	model, err := disk.ParseModel([]byte(s.CustomDiskModel))
	if err != nil {
		return model, fmt.Errorf("the repository's disk.customModel: %w", err)
	}
	return model, nil
}

// DefaultSettings returns the settings of a repository that states none.
func DefaultSettings() Settings {
	c := nvcache.DefaultCleaning()
	return Settings{
		ChunkSize:        256 << 10,
		CacheBytes:       10 << 30,
		MemoryCacheBytes: 1 << 30,
		CacheEviction:    "WTinyLFU",
		WriteCache:       WriteCache{64 << 20, c.Order, c.Policy, c.HighPercent, c.LowPercent},
		DiskModel:        "ssd",

		RebalanceBytesPerSecond: 100 << 20,
		DeletionGrace:           time.Minute,
		KeepFreePercent:         15,              // the kubelet's default thresholds for eviction are 10% and 15%
		ReadTimeout:             2 * time.Minute, // it outlasts an agent's restart, since one I/O error is enough to stop a guest
		ScrubInterval:           7 * 24 * time.Hour,
	}
}

// Image finds by name an image that can have new volumes.
func (s State) Image(namespace, name string) (Image, bool) {
	at := slices.IndexFunc(s.Images, func(i Image) bool { return i.Namespace == namespace && i.Name == name && !i.Deleting })
	if at < 0 {
		return Image{}, false
	}
	return s.Images[at], true
}

// CheckFormat refuses data of a format that this version does not know. what names the data in the error.
func CheckFormat(what string, format int) error {
	if format != Format {
		return fmt.Errorf("%s has format %d, and this version of Paceline reads format %d", what, format, Format)
	}
	return nil
}
