package controllers

import (
	"context"
	"maps"
	"slices"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// The snapshotter adds these to a class's parameters, with --extra-create-metadata.
const (
	sidecarPrefix        = "csi.storage.k8s.io/"
	keySnapshotNamespace = sidecarPrefix + "volumesnapshot/namespace"
	keySnapshotName      = sidecarPrefix + "volumesnapshot/name"
	keySnapshotContent   = sidecarPrefix + "volumesnapshotcontent/name"
)

// The stock snapshotter, and what the provisioner needs to restore a snapshot.
//
// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshotclasses,verbs=list;watch
// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshotcontents,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshotcontents/status,verbs=update;patch
// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshots,verbs=get;list;watch;update
// +kubebuilder:rbac:groups=coordination.k8s.io,namespace=paceline-system,resources=leases,resourceNames=external-snapshotter-leader-csi-paceline-io,verbs=get;update

// CreateSnapshot returns as soon as the cut is recorded, since a guest may be frozen until then. The snapshotter calls
// again until the snapshot is ready. Its ID is the name of its DiskImage.
func (c csiController) CreateSnapshot(ctx context.Context, call *spec.CreateSnapshotRequest) (*spec.CreateSnapshotResponse, error) {
	parameters, volume := call.GetParameters(), call.GetSourceVolumeId()
	if call.GetName() == "" || volume == "" {
		return nil, status.Error(codes.InvalidArgument, "the request must have a name and a source volume")
	}
	for _, key := range slices.Sorted(maps.Keys(parameters)) {
		if !strings.HasPrefix(key, sidecarPrefix) {
			return nil, status.Errorf(codes.InvalidArgument, "the VolumeSnapshotClass has the parameter %q, and the driver takes none", key)
		}
	}
	name := copyName(kube.SnapshotPrefix, call.GetName())
	diskImage, err := c.findCopy(ctx, name)
	switch {
	case err != nil:
		return nil, err
	case diskImage != nil && diskImage.DeletionTimestamp == nil && kube.VolumeHandle(diskImage) != volume:
		return nil, status.Errorf(codes.AlreadyExists, "snapshot %s exists, and is of another volume", name)
	case taken(diskImage) && diskImage.DeletionTimestamp == nil && copyFailure(diskImage) == nil:
		return &spec.CreateSnapshotResponse{Snapshot: snapshotOf(diskImage)}, nil
	}

	// Once a time has been reported, a later cut would be another snapshot under the same name.
	reported, unwanted, err := c.readContent(ctx, parameters[keySnapshotContent])
	switch {
	case err != nil:
		return nil, unavailable(err)
	case diskImage != nil && diskImage.DeletionTimestamp == nil && copyFailure(diskImage) != nil:
		if !reported { // so no DeleteSnapshot would come for it
			err = c.deleteCopy(ctx, diskImage)
		}
		if err != nil {
			return nil, err
		}
		return nil, copyFailure(diskImage)
	case reported:
		return nil, status.Errorf(codes.FailedPrecondition, "DiskImage %s was deleted, or lost its status, before the snapshot was complete: take a new snapshot", c.own(name))
	case unwanted: // and the snapshotter would not let go of it for as long as the cut fails with Unavailable
		if diskImage != nil {
			if err := c.deleteCopy(ctx, diskImage); err != nil {
				return nil, err
			}
		}
		return nil, status.Errorf(codes.FailedPrecondition, "snapshot %s was deleted before it was taken", name)
	case diskImage != nil && diskImage.DeletionTimestamp != nil:
		return nil, status.Errorf(codes.Aborted, "an earlier snapshot %s is being deleted", name)
	}
	owner := client.ObjectKey{Namespace: parameters[keySnapshotNamespace], Name: parameters[keySnapshotName]}
	if diskImage, err = c.takeCopy(ctx, diskImage, name, volume, owner); err != nil {
		return nil, err
	}
	return &spec.CreateSnapshotResponse{Snapshot: snapshotOf(diskImage)}, nil
}

// readContent reports whether a VolumeSnapshotContent has a creation time, and whether it is being deleted.
func (c csiController) readContent(ctx context.Context, content string) (reported, unwanted bool, err error) {
	if content == "" {
		return false, false, nil
	}
	object := &unstructured.Unstructured{}
	object.SetGroupVersionKind(schema.GroupVersionKind{Group: "snapshot.storage.k8s.io", Version: "v1", Kind: "VolumeSnapshotContent"})
	if found, err := find(ctx, c.live, client.ObjectKey{Name: content}, object); !found {
		return false, false, err
	}
	_, reported, err = unstructured.NestedFieldNoCopy(object.Object, "status", "creationTime")
	return reported, object.GetDeletionTimestamp() != nil, err
}

func snapshotOf(diskImage *v1alpha1.DiskImage) *spec.Snapshot {
	snapshot := &spec.Snapshot{
		SnapshotId: diskImage.Name, SourceVolumeId: kube.VolumeHandle(diskImage), ReadyToUse: kube.Durable(diskImage),
		CreationTime: timestamppb.New(diskImage.CreationTimestamp.Time), SizeBytes: bytesOf(diskImage.Status.VirtualSize),
	}
	if cut := diskImage.Status.Cut; cut != nil {
		snapshot.CreationTime, snapshot.SizeBytes = timestamppb.New(cut.At.Time), cut.Size.Value()
	}
	return snapshot
}

// findSnapshot returns nil if there is no such snapshot.
func (c csiController) findSnapshot(ctx context.Context, id string) (*v1alpha1.DiskImage, error) {
	diskImage, err := c.findCopy(ctx, id)
	if diskImage == nil || !kube.IsSnapshot(diskImage) {
		return nil, err
	}
	return diskImage, nil
}

func (c csiController) DeleteSnapshot(ctx context.Context, call *spec.DeleteSnapshotRequest) (*spec.DeleteSnapshotResponse, error) {
	if call.GetSnapshotId() == "" {
		return nil, status.Error(codes.InvalidArgument, "the request must have a snapshot ID")
	}
	diskImage, err := c.findSnapshot(ctx, call.GetSnapshotId())
	if diskImage != nil {
		err = c.deleteCopy(ctx, diskImage)
	}
	return &spec.DeleteSnapshotResponse{}, err
}

// ListSnapshots is how the snapshotter checks a VolumeSnapshotContent that names its snapshot, as a restored one does.
// A token is the ID that the next page starts with.
func (c csiController) ListSnapshots(ctx context.Context, call *spec.ListSnapshotsRequest) (*spec.ListSnapshotsResponse, error) {
	token, most := call.GetStartingToken(), int(call.GetMaxEntries())
	switch {
	case most < 0:
		return nil, status.Error(codes.InvalidArgument, "the number of entries cannot be negative")
	case token != "" && !copyNames.MatchString(token):
		return nil, status.Errorf(codes.Aborted, "%q is not a token of this driver's", token)
	}
	options := []client.ListOption{client.InNamespace(c.Namespace)}
	if id := call.GetSnapshotId(); id != "" {
		options = append(options, client.MatchingFields{"metadata.name": id})
	}
	var images v1alpha1.DiskImageList
	if err := c.live.List(ctx, &images, options...); err != nil {
		return nil, unavailable(err)
	}
	slices.SortFunc(images.Items, func(a, b v1alpha1.DiskImage) int { return strings.Compare(a.Name, b.Name) })
	response := &spec.ListSnapshotsResponse{}
	for i := range images.Items {
		diskImage := &images.Items[i]
		volume := call.GetSourceVolumeId()
		if !kube.IsSnapshot(diskImage) || !taken(diskImage) || diskImage.Name < token || volume != "" && kube.VolumeHandle(diskImage) != volume {
			continue
		}
		if most > 0 && len(response.Entries) == most {
			response.NextToken = diskImage.Name
			break
		}
		response.Entries = append(response.Entries, &spec.ListSnapshotsResponse_Entry{Snapshot: snapshotOf(diskImage)})
	}
	return response, nil
}
