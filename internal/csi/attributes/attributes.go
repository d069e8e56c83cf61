// Package attributes reads and writes the attributes of a CSI volume. The operator writes them into pod templates
// and PersistentVolumes, users write them into pods, StorageClasses and claims, and the agent parses them when a pod
// starts.
package attributes

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// Driver is the name of the CSI driver.
const Driver = "csi.paceline.io"

const (
	keyImage          = "image"
	keyImageNamespace = "imageNamespace"
	keyDigest         = "digest"
	keyMode           = "mode"
	keyPrefetch       = "prefetch"
	keyProfile        = "profile"
	keyThreshold      = "thresholdPercent"
	keyOrder          = "order"
	keyReadAhead      = "readAhead"
	keyRollout        = "rollout"
	// keyMovable is a parameter of a StorageClass, and no attribute: a volume's ID says whether it may move.
	keyMovable = "movable"
	// keyNewerAgent is on the PersistentVolume of a movable claim, and means nothing to this release. An agent of the first
	// release refuses it by name. Otherwise it would not find the volume on its node, and say to delete the claim.
	keyNewerAgent = "needsNewerAgent"

	// kubeletPrefix starts the keys in which the kubelet describes the pod, and the provisioner the claim.
	kubeletPrefix = "csi.storage.k8s.io/"
	// provisionerKey is added to the attributes of a PersistentVolume by the provisioner.
	provisionerKey = "storage.kubernetes.io/csiProvisionerIdentity"

	modeFile         = "File"
	modeFilesystem   = "Filesystem"
	modeSocket       = "Socket"
	prefetchAdaptive = "Adaptive"
	prefetchOff      = "Off"

	// maxText bounds free text, which agents store and report.
	maxText = 253
)

var keys = []string{keyImage, keyImageNamespace, keyDigest, keyMode, keyPrefetch, keyProfile, keyThreshold, keyOrder, keyReadAhead, keyRollout}

// Volume is what a pod asks of the driver.
type Volume struct {
	// Image names a DiskImage, and is empty for a blank claim. An empty ImageNamespace stands for the pod's.
	Image, ImageNamespace string
	// Digest, unless zero, is the digest that the image must have.
	Digest image.Digest
	// Filesystem asks for the image's own file system in place of a folder with disk.img, and Socket for a folder with
	// the volume's NBD socket. At most one is set.
	Filesystem, Socket bool
	Prefetch           pool.Prefetch
	// Rollout is shared by instances that start together.
	Rollout string
}

// AnnotationPrefix starts the annotations of a claim that are attributes of its volume.
const AnnotationPrefix = "volume.paceline.io/"

// ForClass splits the parameters of a StorageClass into its claims' attributes, and whether those claims are movable.
func ForClass(parameters map[string]string) (attributes map[string]string, movable bool, err error) {
	value, given := parameters[keyMovable]
	if !given {
		return parameters, false, nil
	}
	if movable, err = either(value, "true", "false"); err != nil {
		return nil, false, fmt.Errorf("parameter %q of the StorageClass: %w", keyMovable, err)
	}
	attributes = maps.Clone(parameters)
	delete(attributes, keyMovable)
	return attributes, movable, nil
}

// ForDataSource returns the attributes of a claim that has a data source: its class's parameters, then its own
// annotations, then the source's image. namespace is empty unless the data source has one.
func ForDataSource(parameters, annotations map[string]string, namespace, name string) map[string]string {
	merged := map[string]string{}
	for key, value := range parameters {
		if key != keyImageNamespace && key != keyDigest { // which are those of the class's own image
			merged[key] = value
		}
	}
	for key, value := range annotations {
		if key, ours := strings.CutPrefix(key, AnnotationPrefix); ours {
			merged[key] = value
		}
	}
	if merged[keyImage] = name; namespace != "" {
		merged[keyImageNamespace] = namespace
	}
	return merged
}

// Parse reads the attributes of an inline volume, which must name an image, and fills in the defaults. It passes over the
// kubelet's keys, and refuses any other that it does not know, so that a misspelt digest pin cannot go unnoticed.
func Parse(attributes map[string]string) (Volume, error) {
	v, err := parse(attributes)
	if err == nil && v.Image == "" {
		return Volume{}, fmt.Errorf("volume attribute %q is required", keyImage)
	}
	return v, err
}

// ParseClaim is Parse for the volume of a claim, which is blank if it names no image.
func ParseClaim(attributes map[string]string) (Volume, error) {
	v, err := parse(attributes)
	switch {
	case err != nil || v.Image != "":
		return v, err
	case v.ImageNamespace != "" || !v.Digest.IsZero():
		return Volume{}, fmt.Errorf("volume attribute %q is required with %q or %q", keyImage, keyImageNamespace, keyDigest)
	case v.Filesystem:
		return Volume{}, fmt.Errorf("volume attribute %q is required in mode %s: a blank volume has no file system to mount", keyImage, modeFilesystem)
	}
	return v, nil
}

func parse(attributes map[string]string) (Volume, error) {
	v := Volume{Prefetch: pool.DefaultPrefetch()}
	for _, key := range slices.Sorted(maps.Keys(attributes)) {
		if strings.HasPrefix(key, kubeletPrefix) || key == provisionerKey || key == keyNewerAgent {
			continue
		}
		if err := v.set(key, attributes[key]); err != nil {
			return Volume{}, fmt.Errorf("volume attribute %q: %w", key, err)
		}
	}
	return v, nil
}

func (v *Volume) set(key, value string) (err error) {
	switch key {
	case keyImage:
		v.Image, err = name(value, validation.IsDNS1123Subdomain)
	case keyImageNamespace:
		v.ImageNamespace, err = name(value, validation.IsDNS1123Label)
	case keyDigest:
		if v.Digest, err = image.ParseDigest(value); err == nil && v.Digest.IsZero() {
			err = errors.New("no image has a digest of zeros")
		}
	case keyMode:
		v.Filesystem, v.Socket = value == modeFilesystem, value == modeSocket
		if !v.Filesystem && !v.Socket && value != modeFile {
			err = fmt.Errorf("%q is neither %s nor %s nor %s", value, modeFilesystem, modeFile, modeSocket)
		}
	case keyPrefetch:
		v.Prefetch.Enabled, err = either(value, prefetchAdaptive, prefetchOff)
	case keyProfile:
		v.Prefetch.Profile, err = text(value)
	case keyThreshold:
		v.Prefetch.ThresholdPercent, err = percent(value)
	case keyOrder:
		v.Prefetch.Order = pool.Order(value)
		_, err = either(value, string(pool.Earliest), string(pool.MostAccessed))
	case keyReadAhead:
		v.Prefetch.ReadAhead, err = either(value, "true", "false")
	case keyRollout:
		v.Rollout, err = text(value)
	default:
		err = fmt.Errorf("unknown; the attributes are %s", strings.Join(keys, ", "))
	}
	return err
}

func name(value string, faults func(string) []string) (string, error) {
	if found := faults(value); len(found) > 0 {
		return "", fmt.Errorf("%q is not a name: %s", value, found[0])
	}
	return value, nil
}

func either(value, yes, no string) (bool, error) {
	if value != yes && value != no {
		return false, fmt.Errorf("%q is neither %s nor %s", value, yes, no)
	}
	return value == yes, nil
}

func text(value string) (string, error) {
	if value == "" || len(value) > maxText {
		return "", fmt.Errorf("it has %d bytes, and must have 1 to %d", len(value), maxText)
	}
	return value, nil
}

func percent(value string) (int, error) {
	n, err := strconv.Atoi(value)
	if err != nil || n < 0 || n > 100 {
		return 0, fmt.Errorf("%q is not a whole number from 0 to 100", value)
	}
	return n, nil
}

// ClaimMap is Map for the PersistentVolume of a claim.
func (v Volume) ClaimMap(movable bool) map[string]string {
	attributes := v.Map()
	if movable {
		attributes[keyNewerAgent] = keyMovable
	}
	return attributes
}

// Map returns the attributes that Parse reads as v. Empty text and a zero digest are left out, and so take their
// defaults. The result goes into pod templates: a change in what it holds for the same v restarts running pods.
func (v Volume) Map() map[string]string {
	attributes := map[string]string{
		keyImage:          v.Image,
		keyImageNamespace: v.ImageNamespace,
		keyMode:           modeFile,
		keyPrefetch:       prefetchOff,
		keyProfile:        v.Prefetch.Profile,
		keyThreshold:      strconv.Itoa(v.Prefetch.ThresholdPercent),
		keyOrder:          string(v.Prefetch.Order),
		keyReadAhead:      strconv.FormatBool(v.Prefetch.ReadAhead),
		keyRollout:        v.Rollout,
	}
	if !v.Digest.IsZero() {
		attributes[keyDigest] = v.Digest.String()
	}
	if v.Filesystem {
		attributes[keyMode] = modeFilesystem
	}
	if v.Socket {
		attributes[keyMode] = modeSocket
	}
	if v.Prefetch.Enabled {
		attributes[keyPrefetch] = prefetchAdaptive
	}
	maps.DeleteFunc(attributes, func(_, value string) bool { return value == "" })
	return attributes
}
