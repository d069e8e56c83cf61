//go:build e2e

package e2e

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

const (
	blockSize = 4096
	// bootedFile is one that the guest reads late in its boot, and never writes.
	bootedFile = "/usr/sbin/nginx"
)

// readTwoBlocks reads the superblock, which a guest has written, and a given block, both past the page cache. It prints
// the latter if it comes within five seconds. The former needs the agent, so its absence shows that none answered.
const readTwoBlocks = `
rm -f /tmp/written /tmp/block; touch /tmp/block
begin() { dd if=/disk/disk.img of=/tmp/$1 bs=4096 skip=$2 count=1 iflag=direct >/dev/null 2>&1 </dev/null & }
begin written 0; sleep 1; begin block %d
for _ in $(seq 50); do [ -s /tmp/block ] || sleep 0.1; done
[ ! -s /tmp/written ] || { echo 'the agent is not stopped' >&2; exit 1; }
cat /tmp/block`

// mounterServesBoot reports whether a pod whose guest has booted can read a block of that boot while the node's agent
// is stopped. Only the mounter can answer then, and only from a chunk map that the boot has filled.
func (s *story) mounterServesBoot(t *testing.T, pod, node string) bool {
	t.Helper()
	block, err := strconv.ParseInt(strings.TrimSpace(run(t, nil, "debugfs", "-R", "bmap "+bootedFile+" 0", filepath.Join(s.debian, "debian.raw"))), 10, 64)
	if err != nil {
		t.Fatalf("finding %s in the image: %v", bootedFile, err)
	}
	want := make([]byte, blockSize)
	if _, err := s.open(t, "debian.raw").ReadAt(want, block*blockSize); err != nil {
		t.Fatal(err)
	}

	signal(t, node, "paceline agent", "STOP")
	defer signal(t, node, "paceline agent", "CONT")
	got := inPod(t, pod, fmt.Sprintf(readTwoBlocks, block))
	if got != "" && got != string(want) {
		t.Fatalf("the mounter gave wrong bytes for block %d", block)
	}
	return got != ""
}
