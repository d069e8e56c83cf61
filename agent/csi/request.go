package csi

import (
	"cmp"
	"errors"
	"fmt"

	spec "github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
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
	claim                bool
	// manyPods and manyNodes say who else may have the volume meanwhile.
	manyPods, manyNodes bool
	mount               mounter.Mount
}

// parse makes every check that depends on the call alone.
func (c Config) parse(call *spec.NodePublishVolumeRequest) (r request, err error) {
	if err := mounter.Validate(c.KubeletDir, call.GetTargetPath(), call.GetVolumeId()); err != nil {
		return r, err
	}
	access, err := csiplugin.ParseAccess(call.GetVolumeCapability())
	if err != nil {
		return r, err
	}
	given := call.GetVolumeContext()
	r.podNamespace, r.podUID = given[keyPodNamespace], given[keyPodUID]
	_, r.claim = csiplugin.StoreOf(call.GetVolumeId())
	switch {
	case r.claim == (given[keyEphemeral] == "true"):
		return r, errors.New("only inline ephemeral volumes are served, and those that Paceline has provisioned")
	case !r.claim && (r.podNamespace == "" || r.podUID == ""):
		return r, fmt.Errorf("the request names no pod: CSIDriver %s must set podInfoOnMount", attributes.Driver)
	case !r.claim && access.Block:
		return r, errors.New("an inline volume must have a volume capability of type mount")
	case access.ManyNodes && !csiplugin.IsMovable(call.GetVolumeId()):
		return r, fmt.Errorf("volume %s stays on one node, and ReadWriteMany needs a claim of a movable class", call.GetVolumeId())
	}
	parse := attributes.Parse
	if r.claim {
		parse, r.manyPods, r.manyNodes = attributes.ParseClaim, access.ManyPods, access.ManyNodes
	}
	if r.Volume, err = parse(given); err != nil {
		return r, err
	}
	r.ImageNamespace = cmp.Or(r.ImageNamespace, r.podNamespace)
	r.mount = mounter.Mount{
		Target:   call.GetTargetPath(),
		Socket:   c.NBDSocket,
		Export:   call.GetVolumeId(),
		Mode:     mounter.File,
		ReadOnly: access.ReadOnly || call.GetReadonly(),
	}
	switch {
	case access.Block: // a claim's volumeMode overrides the mode of its class
		r.mount.Mode, r.Filesystem = mounter.Block, false
	case r.Filesystem:
		r.mount.Mode = mounter.Filesystem
	case r.Socket:
		r.mount.Mode = mounter.Socket
	}
	return r, nil
}
