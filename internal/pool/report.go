package pool

import (
	"time"

	"github.com/paceline-io/paceline/pkg/image"
)

// Report is what an agent says of itself. Its lists are sorted, and none grows with the number of chunks.
type Report struct {
	StoreID string `json:"storeID"`
	// DiskBytes is the size of the file system that holds the data folder. UsedBytes is what placed copies take.
	DiskBytes int64 `json:"diskBytes"`
	UsedBytes int64 `json:"usedBytes"`
	// FetchedBytes counts the compressed bytes that volumes drew from peers since the agent started.
	FetchedBytes int64 `json:"fetchedBytes"`
	// CacheBytes is what the node cache holds, and RoomBytes what guests can still write.
	CacheBytes int64 `json:"cacheBytes"`
	RoomBytes  int64 `json:"roomBytes"`
	// These count from the agent's start: the fetches that failed a read, and the copies that were found damaged.
	FailedFetches int64      `json:"failedFetches"`
	DamagedChunks int64      `json:"damagedChunks"`
	Boots         BootTotals `json:"boots,omitzero"`
	// Epoch is the layout that the agent has. EpochReached is the last one for which it held every copy placed on it.
	Epoch        uint64    `json:"epoch"`
	EpochReached uint64    `json:"epochReached"`
	Rebalance    Rebalance `json:"rebalance,omitzero"`
	Writes       Writes    `json:"writes,omitzero"`
	// Losses lists the images of which the agent needs a chunk that no node has.
	Losses []Loss `json:"losses,omitempty"`
	// Unclaimed lists the images that the agent remembers, that have no tombstone, and that are not in its State.
	Unclaimed []StoredImage `json:"unclaimed,omitempty"`
	// Withdrawn lists the IDs of the images that it knows to be Deleting, and of which it is making no volume.
	Withdrawn   []string          `json:"withdrawn,omitempty"`
	ObjectStore ObjectStoreReport `json:"objectStore,omitzero"`
	// Troubles lists the background work that keeps failing.
	Troubles []Trouble `json:"troubles,omitempty"`
	// Images lists the images that the agent knows, by ID, each with the last reset that it has carried out.
	Images   map[string]Reset `json:"images,omitempty"`
	Imports  []Import         `json:"imports,omitempty"`
	Profiles []Profile        `json:"profiles,omitempty"`
	Volumes  []Volume         `json:"volumes,omitempty"`
}

// BootTotals sums up boots.
type BootTotals struct {
	Count      int64         `json:"count"`
	Duration   time.Duration `json:"duration"`
	Prefetched int64         `json:"prefetched"`
	Hits       int64         `json:"hits"`
	OnDemand   int64         `json:"onDemand"`
	Local      int64         `json:"local"`
}

// Add counts one more boot.
func (t *BootTotals) Add(b Boot) {
	*t = BootTotals{t.Count + 1, t.Duration + b.Duration, t.Prefetched + b.Prefetched, t.Hits + b.Hits, t.OnDemand + b.OnDemand, t.Local + b.Local}
}

// Rebalance counts the copies that a node has yet to move.
type Rebalance struct {
	// Missing copies are placed on the node, and have yet to be fetched.
	Missing int64 `json:"missing"`
	// Surplus copies are no longer placed on it, and are kept until their owners hold them.
	Surplus int64 `json:"surplus"`
}

// Writes is what the write cache has done since the agent started, as in an [nvcache.Stats].
type Writes struct {
	Writes        int64         `json:"writes"`
	WriteHits     int64         `json:"writeHits"`
	StalledWrites int64         `json:"stalledWrites"`
	Reads         int64         `json:"reads"`
	ReadHits      int64         `json:"readHits"`
	Flushes       int64         `json:"flushes"`
	DiskWrites    int64         `json:"diskWrites"`
	WriteTime     time.Duration `json:"writeTime"`
	FlushTime     time.Duration `json:"flushTime"`
	DestageTime   time.Duration `json:"destageTime"`
	DirtyBytes    int64         `json:"dirtyBytes"`
}

// Loss counts the chunks of an image that a node needs and no node has.
type Loss struct {
	Image  image.Digest `json:"image"`
	Chunks int64        `json:"chunks"`
}

// Trouble is a piece of background work that keeps failing.
type Trouble struct {
	Task  string `json:"task"`
	Error string `json:"error"`
}

// Import is an import that this agent receives or has received. The agent, not the importer, vouches for its
// figures. A complete import is reported, across restarts, until its image is in the State or a day has passed.
type Import struct {
	// ImageID is the name in the importer's certificate.
	ImageID string `json:"imageID"`
	// DoneBytes of the image have arrived. VirtualBytes is 0 while the image's size is unknown.
	DoneBytes    int64 `json:"doneBytes"`
	VirtualBytes int64 `json:"virtualBytes"`
	// StoredBytes is the size of one copy of the image's distinct chunks.
	StoredBytes int64 `json:"storedBytes"`
	// Digest is zero until every copy of every chunk is durable.
	Digest image.Digest `json:"digest,omitzero"`
}

// Profile sums up an access profile that the agent keeps a copy of.
type Profile struct {
	Image     image.Digest `json:"image"`
	Namespace string       `json:"namespace"`
	Name      string       `json:"name"`
	Instances int64        `json:"instances"`
	Chunks    int64        `json:"chunks"`
}

// Volume is a volume on the agent's node.
type Volume struct {
	Spec VolumeSpec `json:"spec"`
	// Size is the present one, which is 0 if the volume could not be opened.
	Size int64 `json:"size,omitempty"`
	// Home names the node that has what the volume wrote, unless this one does or must still tell that one so.
	Home string `json:"home,omitempty"`
	// HandedTo names the node that this one must still tell.
	HandedTo string `json:"handedTo,omitempty"`
	// Published says that a movable claim is attached to this node.
	Published bool `json:"published,omitempty"`
	// Moving describes a move that is under way or held up.
	Moving string `json:"moving,omitempty"`
	// Boot is nil until the instance is ready, and stays nil if the agent restarted before then.
	Boot *Boot `json:"boot,omitempty"`
	// Error says why the volume could not be opened.
	Error string `json:"error,omitempty"`
	// Damage names the ranges of an open volume that are known to fail.
	Damage string `json:"damage,omitempty"`
}
