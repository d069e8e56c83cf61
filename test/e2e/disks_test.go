//go:build e2e

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

// written lists what the writer puts on its disk, as qemu-io's pattern, offset and length: over data, within one
// chunk, across chunks, and in the last sector.
var written = []string{"-P 0xa1 0 4k", "-P 0xb2 1049088 512", "-P 0xc3 130000k 3M", "-P 0xd4 2147483136 512"}

// qemuIO runs qemu-io on a pod's disk, with O_DIRECT, and applies the verb to everything in written.
// qemu-io fails if a read does not find its pattern.
func qemuIO(t *testing.T, pod, verb string) {
	t.Helper()
	args := []string{"exec", pod, "--", "qemu-io", "-f", "raw", "--cache=none"}
	for _, extent := range written {
		args = append(args, "-c", verb+" "+extent)
	}
	output := kubectl(t, append(args, "-c", "flush", "/disk/disk.img")...)
	if strings.Count(output, " bytes at offset ") != len(written) || strings.Contains(output, "failed") {
		t.Fatalf("qemu-io in %s:\n%s", pod, output)
	}
}

// requirePristine reads the whole of a pod's disk past the page cache, and compares it with the raw image.
func (s *story) requirePristine(t *testing.T, pod string) {
	t.Helper()
	if sum := inPod(t, pod, "dd if=/disk/disk.img bs=4M iflag=direct status=none | cksum"); sum != s.rawSum {
		t.Fatalf("the disk of %s has CRC and length %q, and the image %q", pod, sum, s.rawSum)
	}
}

func (s *story) diskFile(t *testing.T) {
	// A fourth pod makes two share a node, and so a write cache. The writer is one of them.
	scaleTo(t, "disks", len(workers)+1)
	seen := map[string]bool{}
	for _, pod := range podsOf(t, "disks") {
		if seen[pod.Spec.NodeName] && s.writer == "" {
			s.writer = pod.Name
		} else {
			s.readers = append(s.readers, pod.Name)
		}
		seen[pod.Spec.NodeName] = true
	}
	qemuIO(t, s.writer, "write")
	qemuIO(t, s.writer, "read")
	for _, pod := range s.readers {
		s.requirePristine(t, pod)
	}
}

func (s *story) restartAgents(t *testing.T) {
	stores := func() (ids []string) {
		for _, node := range get[v1alpha1.StorageNodeList](t, "storagenodes").Items {
			ids = append(ids, node.Status.StoreID)
		}
		return ids
	}
	before := fmt.Sprint(stores())
	kubectl(t, "rollout", "restart", "-n", system, "daemonset/paceline-agent")
	qemuIO(t, s.writer, "read")
	kubectl(t, "rollout", "status", "-n", system, "daemonset/paceline-agent")

	// Every agent has a new address, and must find the others to read from cold.
	forget(t, "caches")
	qemuIO(t, s.writer, "read")
	s.requirePristine(t, s.readers[2])
	s.witness.goesOn(t)
	if after := fmt.Sprint(stores()); after != before {
		t.Errorf("the stores were %s and are %s", before, after)
	}
}
