package overlay

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
)

// residentBytes returns how much of a file's range is in the page cache.
func residentBytes(t *testing.T, name string, off, n int64) (bytes int64) {
	f, err := os.Open(name)
	check(t, err)
	defer f.Close()
	mapped, err := unix.Mmap(int(f.Fd()), off, int(n), unix.PROT_READ, unix.MAP_SHARED)
	check(t, err)
	pages := make([]byte, len(mapped)/os.Getpagesize())
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapped[0])), uintptr(n), uintptr(unsafe.Pointer(&pages[0])))
	if check(t, unix.Munmap(mapped)); errno != 0 {
		t.Fatal(errno)
	}
	for _, p := range pages {
		bytes += int64(p&1) * int64(os.Getpagesize())
	}
	return bytes
}

func TestOnlyAStreamLeavesThePageCache(t *testing.T) {
	testenv.InVirtualTime(t, onlyAStreamLeavesThePageCache)
}

func onlyAStreamLeavesThePageCache(t *testing.T) {
	const n = long * sector
	dir := t.TempDir()
	fsys, err := disk.Dir(dir)
	check(t, err)
	o := createOverlay(t, openStore(t, smallConfig(fsys)), "v", regionSize)
	o.files.direct.policy.commit = 2 * n
	data := filepath.Join(dir, "v", dataName)

	write(t, o, 1, 0, long)
	check(t, o.Flush(t.Context()))
	write(t, o, 2, 2*n, long)
	write(t, o, 2, n, long)
	check(t, o.Flush(t.Context()))
	synctest.Wait() // for the commit in the background
	burst, stream := residentBytes(t, data, 0, n), residentBytes(t, data, n, 2*n)

	check(t, o.files.data.DropCache())
	if residentBytes(t, data, 0, n) > 0 {
		testenv.Unavailable(t, "a folder for temporary files that is on a disk, which $TMPDIR can name")
	}
	if burst == 0 || stream > 0 {
		t.Errorf("the page cache has %d bytes of a single write and %d of a stream", burst, stream)
	}
	wantStamps(t, o, n, repeat(2, 2*long)...)
}
