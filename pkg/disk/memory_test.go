package disk

import (
	"bytes"
	"testing"
)

func TestCrashTearsOnlyUnsyncedSectors(t *testing.T) {
	crash := func(seed uint64) []byte {
		m := NewMemory()
		f := create(t, m, "f", bytes.Repeat([]byte{'a'}, 4*SectorSize))
		check(t, f.Sync(), m.SyncDir("."))
		for _, value := range []byte("bc") {
			check(t, errOf(f.WriteAt(bytes.Repeat([]byte{value}, 2*SectorSize), SectorSize)))
		}
		m.Crash(seed)
		if f.Sync() == nil {
			t.Fatal("an open file outlived the crash")
		}
		data, err := ReadFile(m, "f")
		check(t, err)
		return data
	}
	outcomes := map[[2]byte]bool{}
	for seed := range uint64(500) {
		data := crash(seed)
		outcome := [2]byte{data[SectorSize], data[2*SectorSize]}
		var want []byte
		for _, value := range []byte{'a', outcome[0], outcome[1], 'a'} {
			want = append(want, bytes.Repeat([]byte{value}, SectorSize)...)
		}
		if !bytes.Equal(data, want) || !bytes.Equal(data, crash(seed)) {
			t.Fatalf("seed %d split a sector, touched a synced one, or is not repeatable", seed)
		}
		outcomes[outcome] = true
	}
	if len(outcomes) != 9 {
		t.Errorf("saw %d of the 9 mixes of three values in two sectors", len(outcomes))
	}
}

func TestCrashLosesOnlyUnsyncedNames(t *testing.T) {
	outcomes := map[[2]bool]bool{}
	for seed := range uint64(100) {
		m := NewMemory()
		check(t, m.MkdirAll("a/b"), WriteFile(m, "a/b/safe", []byte("kept")), WriteFile(m, "a/from", nil))
		check(t, create(t, m, "a/new", []byte("x")).Sync(), m.Rename("a/from", "to"))
		m.Crash(seed)
		exists := func(name string) bool { return errOf(m.Stat(name)) == nil }
		wantContents(t, m, "a/b/safe", []byte("kept"))
		if exists("a/from") == exists("to") {
			t.Fatalf("seed %d split a rename", seed)
		}
		outcomes[[2]bool{exists("a/new"), exists("to")}] = true
	}
	if len(outcomes) != 4 {
		t.Errorf("saw only %v", outcomes)
	}
}

func TestMemoryIsSparse(t *testing.T) {
	m := NewMemory()
	f := create(t, m, "f", make([]byte, 1<<20))
	for _, step := range []struct {
		do   func() error
		used int64
	}{
		{func() error { return errOf(f.WriteAt([]byte{1}, 1<<40)) }, pageSize},
		{func() error { return f.PunchHole(0, 1<<41) }, 0},
	} {
		check(t, step.do())
		if total, free, _ := m.Space(); total-free != step.used {
			t.Errorf("%d bytes used, want %d", total-free, step.used)
		}
	}
}
