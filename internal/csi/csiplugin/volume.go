package csiplugin

import (
	"errors"
	"fmt"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// TopologyKey is the label by which a claim's volume is tied to its node. The kubelet sets it.
const TopologyKey = attributes.Driver + "/node"

const (
	// maxLabel is the length of the longest value of a label.
	maxLabel    = 63
	claimPrefix = "claim."
	// movableSuffix follows the store in the ID of a movable claim's volume.
	movableSuffix = "-movable"
)

// Segment returns a node's value of TopologyKey, which is its name if that fits.
func Segment(node string) string {
	if len(node) <= maxLabel {
		return node
	}
	return digest(node)
}

func digest(text string) string { return image.Sum([]byte(text)).Hex()[:40] }

// ClaimID returns the ID of a claim's volume: "claim.STORE.NAME". The ID alone says that the volume outlives its pods,
// so that holds even if its files are damaged. And a store that was wiped has another ID, so it has no such volume.
func ClaimID(storeID, name string) string {
	if len(name) > maxLabel || pool.CheckName("a volume", name) != nil {
		name = digest(name)
	}
	return claimPrefix + storeID + "." + name
}

// MovableClaimID is ClaimID for a volume that may change nodes. Its store is only where it was made.
func MovableClaimID(storeID, name string) string { return ClaimID(storeID+movableSuffix, name) }

// StoreOf returns the store in the ID of a claim's volume, and false for any other ID.
func StoreOf(id string) (storeID string, isClaim bool) {
	storeID, isClaim, _ = parseID(id)
	return storeID, isClaim
}

// IsMovable reports whether an ID is one that MovableClaimID gives.
func IsMovable(id string) bool {
	_, isClaim, movable := parseID(id)
	return isClaim && movable
}

func parseID(id string) (storeID string, isClaim, movable bool) {
	rest, isClaim := strings.CutPrefix(id, claimPrefix)
	storeID, _, _ = strings.Cut(rest, ".")
	storeID, movable = strings.CutSuffix(storeID, movableSuffix)
	return storeID, isClaim && storeID != "", movable
}

// Access is a volume capability that the driver serves.
type Access struct {
	Block, ReadOnly bool
	// ManyPods may use the volume on one node. With ManyNodes, which only a movable claim can offer, they may be on several.
	ManyPods, ManyNodes bool
}

// ParseAccess says why a capability is not served.
func ParseAccess(capability *spec.VolumeCapability) (Access, error) {
	access := Access{Block: capability.GetBlock() != nil}
	switch mount := capability.GetMount(); {
	case mount == nil && !access.Block:
		return access, errors.New("the request must have a volume capability of type mount or block")
	case mount.GetFsType() != "":
		return access, fmt.Errorf("fsType %q cannot be set: the image's content decides", mount.GetFsType())
	case len(mount.GetMountFlags()) > 0:
		return access, errors.New("mount options cannot be set")
	}
	switch mode := capability.GetAccessMode().GetMode(); mode {
	case spec.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER:
	case spec.VolumeCapability_AccessMode_SINGLE_NODE_WRITER, spec.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER:
		access.ManyPods = true
	case spec.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY:
		access.ManyPods, access.ReadOnly = true, true
	case spec.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER:
		if !access.Block {
			return access, fmt.Errorf("access mode %s is not served for a folder: use ReadWriteOnce, or volumeMode Block", mode)
		}
		access.ManyPods, access.ManyNodes = true, true
	default:
		return access, fmt.Errorf("access mode %s is not served: a volume is on one node, so use ReadWriteOnce", mode)
	}
	return access, nil
}
