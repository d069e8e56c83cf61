package csi_test

import (
	"math"
	"os"
	"path/filepath"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
)

func (n *node) expand(id string, required, limit int64) (int64, error) {
	response, err := n.client.NodeExpandVolume(n.t.Context(), &spec.NodeExpandVolumeRequest{
		VolumeId: id, VolumePath: n.target, CapacityRange: &spec.CapacityRange{RequiredBytes: required, LimitBytes: limit},
	})
	return response.GetCapacityBytes(), err
}

func TestClaimGrowsToWholeSectorsAndNeverShrinks(t *testing.T) {
	n := newNode(t)
	n.createClaim()
	_, err := n.expand(claimID, 2<<20, 0)
	wantStatus(t, err, codes.FailedPrecondition, "is not mounted")
	pod := n.podRequest(claimID, "pod")
	must(t, n.publish(pod))
	defer n.undo(pod)
	must(t, n.publish(n.request()))
	defer func() { must(t, n.unpublish(t.Context(), n.target)) }()

	for _, c := range []struct {
		id              string
		required, limit int64
		code            codes.Code
		size            int64
	}{
		{"", 2 << 20, 0, codes.InvalidArgument, 1 << 20},
		{"unknown", 2 << 20, 0, codes.NotFound, 1 << 20},
		{"csi-1", 2 << 20, 0, codes.InvalidArgument, 1 << 20},
		{claimID, -1, 0, codes.InvalidArgument, 1 << 20},
		{claimID, math.MaxInt64, 0, codes.OutOfRange, 1 << 20},
		{claimID, 2_000_001, 2_000_001, codes.OutOfRange, 1 << 20},
		{claimID, 2_000_001, 0, codes.OK, 2_000_384},
		{claimID, 512, 0, codes.OK, 2_000_384},
		{claimID, 0, 1 << 20, codes.OutOfRange, 2_000_384},
	} {
		size, err := n.expand(c.id, c.required, c.limit)
		if wantStatus(t, err, c.code, ""); err == nil && size != c.size {
			t.Errorf("%+v: the answer is %d", c, size)
		}
		info, err := os.Stat(filepath.Join(pod.GetTargetPath(), "disk.img"))
		if must(t, err); info.Size() != c.size || n.engine.disk.Size() != c.size {
			t.Errorf("%+v: the file has %d bytes, and the volume %d", c, info.Size(), n.engine.disk.Size())
		}
	}
}
