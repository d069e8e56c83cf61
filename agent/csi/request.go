package csi

import (
	"cmp"
	"errors"
	"fmt"

	spec "github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/attributes"
)

// With podInfoOnMount the kubelet writes these keys over whatever the pod's author put in the attributes. Who may use
// an image rests on that.
const (
	keyPodNamespace = "csi.storage.k8s.io/pod.namespace"
	keyPodUID       = "csi.storage.k8s.io/pod.uid"
	keyEphemeral    = "csi.storage.k8s.io/ephemeral"
)

// request is a valid call of NodePublishVolume. Its ImageNamespace is filled in.
type request struct {
	attributes.Volume
	podNamespace, podUID string
	mount                mounter.Mount
}

// parse makes every check that depends on the call alone.
func (c Config) parse(call *spec.NodePublishVolumeRequest) (r request, err error) {
	if err := mounter.Validate(c.KubeletDir, call.GetTargetPath(), call.GetVolumeId()); err != nil {
		return r, err
	}
	readOnly, err := parseCapability(call.GetVolumeCapability())
	if err != nil {
		return r, err
	}
	given := call.GetVolumeContext()
	r.podNamespace, r.podUID = given[keyPodNamespace], given[keyPodUID]
	if r.podNamespace == "" || r.podUID == "" {
		return r, fmt.Errorf("the request names no pod: CSIDriver %s must set podInfoOnMount", attributes.Driver)
	}
	if given[keyEphemeral] != "true" {
		return r, errors.New("only inline ephemeral volumes are served")
	}
	if r.Volume, err = attributes.Parse(given); err != nil {
		return r, err
	}
	r.ImageNamespace = cmp.Or(r.ImageNamespace, r.podNamespace)
	r.mount = mounter.Mount{
		Target:   call.GetTargetPath(),
		Socket:   c.NBDSocket,
		Export:   call.GetVolumeId(),
		Mode:     mounter.File,
		ReadOnly: readOnly || call.GetReadonly(),
	}
	if r.Filesystem {
		r.mount.Mode = mounter.Filesystem
	}
	return r, nil
}

func parseCapability(capability *spec.VolumeCapability) (readOnly bool, err error) {
	switch mount := capability.GetMount(); {
	case mount == nil:
		return false, errors.New("the request must have a volume capability of type mount")
	case mount.GetFsType() != "":
		return false, fmt.Errorf("fsType %q cannot be set: the image's content decides", mount.GetFsType())
	case len(mount.GetMountFlags()) > 0:
		return false, errors.New("mount options cannot be set")
	}
	switch mode := capability.GetAccessMode().GetMode(); mode {
	case spec.VolumeCapability_AccessMode_SINGLE_NODE_WRITER:
		return false, nil
	case spec.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY:
		return true, nil
	default:
		return false, fmt.Errorf("access mode %s is not served", mode)
	}
}
