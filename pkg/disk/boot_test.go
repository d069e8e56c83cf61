package disk

import (
	"runtime"
	"testing"
)

func TestBootID(t *testing.T) {
	m := NewMemory()
	first := BootID(m)
	if first == "" || BootID(New(m, nil)) != first || BootID(NewMemory()) == first {
		t.Errorf("a Memory has %q, its Disk %q and another Memory %q", first, BootID(New(m, nil)), BootID(NewMemory()))
	}
	m.Crash(1)
	if id := BootID(m); id == first || id == "" {
		t.Errorf("a crash changed %q to %q", first, id)
	}
	if id := BootID(struct{ FS }{m}); id != "" {
		t.Errorf("a file system that cannot tell has %q", id)
	}
	dir, err := Dir(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	if id := BootID(dir); runtime.GOOS == "linux" && (id == "" || id != BootID(dir)) {
		t.Errorf("a folder has %q, and then %q", id, BootID(dir))
	}
}
