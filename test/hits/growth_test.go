package hits_test

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/testenv"
)

const releasedProgram = "../../bin/released/paceline"

// guest uses a pod's disk.img with O_DIRECT, and knows what it must hold.
type guest struct {
	t    *testing.T
	file *os.File
	want []byte
}

func (k *kubelet) startGuest(pod string, want []byte) *guest {
	must(k.t, k.publish(pod))
	file, err := os.OpenFile(filepath.Join(k.root, pod, "disk.img"), os.O_RDWR|syscall.O_DIRECT, 0)
	must(k.t, err)
	k.t.Cleanup(func() { _ = file.Close() })
	return &guest{t: k.t, file: file, want: slices.Clone(want)}
}

func (g *guest) grown(size int) { g.want = append(g.want, make([]byte, size-len(g.want))...) }

func (g *guest) write(value byte, off int) {
	g.t.Helper()
	sector := bytes.Repeat([]byte{value}, sectorSize)
	copy(g.want[off:], sector)
	_, err := g.file.WriteAt(sector, int64(off))
	must(g.t, err)
}

// verify reads each chunk by itself, so that one miss does not hide the hits beside it. The second round has what the first entered.
func (g *guest) verify() {
	g.t.Helper()
	if size, err := g.file.Seek(0, io.SeekEnd); err != nil || size != int64(len(g.want)) {
		g.t.Fatalf("the disk has %d bytes instead of %d (%v)", size, len(g.want), err)
	}
	for range 2 {
		for off := 0; off < len(g.want); off += chunkSize {
			got := make([]byte, min(chunkSize, len(g.want)-off))
			if _, err := g.file.ReadAt(got, int64(off)); err != nil || !bytes.Equal(got, g.want[off:][:len(got)]) {
				g.t.Fatalf("chunk %d is wrong (%v)", off/chunkSize, err)
			}
		}
	}
}

func wantStatus(t *testing.T, err error, code codes.Code, message string) {
	t.Helper()
	if got := status.Convert(err); got.Code() != code || !strings.Contains(got.Message(), message) {
		t.Errorf("got %v, want %s with %q", err, code, message)
	}
}

// killAgent returns once the next agent answers.
func (k *kubelet) killAgent() {
	killed := k.agent()
	k.signal(syscall.SIGKILL)
	k.eventually("another agent has the volume", func() bool {
		volumes, err := k.pool.Volumes(k.t.Context())
		return k.agent() != killed && err == nil && len(volumes) == 1
	})
}

func TestGrowingAClaimAndKillingItsAgentHarmsNoGuest(t *testing.T) {
	n := newAgents(t, 1)
	k := n.newKubelet(n.startMounter(program, ""))
	g := k.startGuest("pod", content())
	n.awaitHits(&volume{file: g.file})

	// The chunk map is now shorter than the disk, and has an entry for the image's last chunk, which was short.
	size := imageSize + 2*chunkSize + sectorSize
	must(t, k.expand("pod", int64(size)))
	g.grown(size)
	g.verify()
	for i, off := range []int{imageSize, chunks * chunkSize, size - sectorSize} {
		g.write(byte(i+1), off)
		g.verify()
	}
	k.killAgent()
	g.verify()

	// The agent dies before it has told the mounter, so the next one's map is longer than what the kernel knows.
	_, err := n.pool.ResizeVolume(t.Context(), claimID, int64(size+3*chunkSize))
	must(t, err)
	k.killAgent()
	g.write(4, size-sectorSize)
	size += 3 * chunkSize
	must(t, k.expand("pod", int64(size)))
	g.grown(size)
	g.verify()
	g.write(5, size-sectorSize)
	g.verify()

	n.startMounter(program, "") // which takes over
	k.killAgent()
	g.verify()
	must(t, g.file.Close())
	k.unpublish("pod")
}

func TestGrowthAndSecondPodsWaitUnderTheReleasedMounter(t *testing.T) {
	if _, err := os.Stat(releasedProgram); err != nil {
		testenv.Missing(t, "bin/released/paceline, which `make compat` builds")
	}
	const size = 2 * chunks * chunkSize
	n := newAgents(t, 1)
	k := n.newKubelet(n.startMounter(releasedProgram, ""))
	g := k.startGuest("first", content())
	wantWaiting := func(value byte) {
		must(t, k.publish("first"))
		wantStatus(t, k.expand("first", size), codes.Unavailable, "too old to grow it")
		wantStatus(t, k.publish("second"), codes.FailedPrecondition, "too old to share it")
		k.killAgent()
		g.write(value, imageSize-sectorSize)
		g.verify()
	}
	wantWaiting(1)
	k.stop()
	k.startDriver(n.startMounter(program, "v2"))
	wantWaiting(2)

	must(t, g.file.Close())
	k.unpublish("first")
	g = k.startGuest("second", g.want)
	must(t, k.expand("second", size))
	g.grown(size)
	k.killAgent()
	g.write(3, size-sectorSize)
	g.verify()
	must(t, g.file.Close())
	k.unpublish("second")
}
