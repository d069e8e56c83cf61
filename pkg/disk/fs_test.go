package disk

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func check(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func errOf[T any](_ T, err error) error { return err }

func create(t testing.TB, fsys FS, name string, data []byte) File {
	t.Helper()
	f, err := fsys.Create(name)
	check(t, err)
	t.Cleanup(func() { _ = f.Close() })
	check(t, errOf(f.WriteAt(data, 0)))
	return f
}

func wantContents(t testing.TB, fsys FS, name string, want []byte) {
	t.Helper()
	got, err := ReadFile(fsys, name)
	check(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("%s holds %d bytes %.40q, want %d bytes %.40q", name, len(got), got, len(want), want)
	}
}

func realDir(t *testing.T) FS {
	fsys, err := Dir(filepath.Join(t.TempDir(), "new", "root"))
	check(t, err)
	return fsys
}

func TestConformance(t *testing.T) {
	for name, open := range map[string]func(*testing.T) FS{
		"Dir":    realDir,
		"Memory": func(*testing.T) FS { return NewMemory() },
		"Disk":   func(t *testing.T) FS { return New(realDir(t), nil) },
		"PacedDisk": func(*testing.T) FS {
			d := New(NewMemory(), nil)
			d.SetModel(d.Model(), true)
			return d
		},
	} {
		t.Run(name+"/contents", func(t *testing.T) { testContents(t, open(t)) })
		t.Run(name+"/names", func(t *testing.T) { testNames(t, open(t)) })
		t.Run(name+"/errors", func(t *testing.T) { testErrors(t, open(t)) })
	}
}

func testContents(t *testing.T, fsys FS) {
	want := bytes.Repeat([]byte("0123456789"), 2000)
	f := create(t, fsys, "f", want)
	check(t, errOf(f.WriteAt([]byte("end"), 30000)), f.PunchHole(100, 9000), f.PunchHole(40000, 1<<40), f.Allocate(0, 10))
	want = slices.Concat(want, make([]byte, 10000), []byte("end"))
	clear(want[100:9100])
	wantContents(t, fsys, "f", want)

	if n, err := f.ReadAt(make([]byte, 10), 30000); n != 3 || !errors.Is(err, io.EOF) {
		t.Errorf("a read across the end gave %d, %v", n, err)
	}
	check(t, f.Truncate(50), f.Allocate(60, 10), f.Sync(), f.DropCache())
	wantContents(t, fsys, "f", slices.Concat(want[:50], make([]byte, 20)))

	create(t, fsys, "f", nil)
	wantContents(t, fsys, "f", nil)
	check(t, f.Close())
	for _, err := range []error{f.Sync(), errOf(f.WriteAt(want, 0)), errOf(f.ReadAt(want, 0))} {
		if !errors.Is(err, fs.ErrClosed) {
			t.Errorf("a closed file gave %v", err)
		}
	}
	if total, free, err := fsys.Space(); err != nil || free <= 0 || free > total {
		t.Errorf("Space() = %d, %d, %v", total, free, err)
	}
}

func testNames(t *testing.T, fsys FS) {
	check(t, fsys.MkdirAll("a/c"), fsys.MkdirAll("a/c"), fsys.MkdirAll("."),
		WriteFile(fsys, "a/d", []byte("old")), WriteFile(fsys, "a/d", []byte("new")), WriteFile(fsys, "a/c/b", []byte("x")),
		fsys.Rename("a/c/b", "a/b"), fsys.Rename("a", "z"), fsys.SyncDir("."))
	entries, err := fsys.ReadDir("z")
	check(t, err)
	if want := []Entry{{"b", 1, false}, {"c", 0, true}, {"d", 3, false}}; !slices.Equal(entries, want) {
		t.Errorf("ReadDir = %v, want %v", entries, want)
	}
	if e, err := fsys.Stat("z/d"); err != nil || e != (Entry{"d", 3, false}) {
		t.Errorf("Stat = %v, %v", e, err)
	}

	f, err := fsys.Open("z/d")
	check(t, err)
	check(t, fsys.Remove("z/c"), fsys.RemoveAll("z"), fsys.RemoveAll("z"), fsys.RemoveAll("z/gone"))
	check(t, errOf(f.ReadAt(make([]byte, 3), 0)), f.Close())
	check(t, fsys.MkdirAll("z"), WriteFile(fsys, "z/d", []byte("again")))
	wantContents(t, fsys, "z/d", []byte("again"))
}

func testErrors(t *testing.T, fsys FS) {
	check(t, fsys.MkdirAll("d"), WriteFile(fsys, "d/f", nil))
	expect := func(name string, want error, errs ...error) {
		t.Helper()
		for i, err := range errs {
			if err == nil || (want != nil && !errors.Is(err, want)) {
				t.Errorf("call %d on %q gave %v, want %v", i, name, err, want)
			}
		}
	}
	for name, want := range map[string]error{
		"gone/f": fs.ErrNotExist, "": fs.ErrInvalid, "../f": fs.ErrInvalid, "/f": fs.ErrInvalid, "d/..": fs.ErrInvalid,
	} {
		expect(name, want, errOf(fsys.Open(name)), errOf(fsys.Create(name)), errOf(fsys.Stat(name)), errOf(fsys.ReadDir(name)),
			fsys.Remove(name), fsys.SyncDir(name), fsys.Rename(name, "x"), fsys.Rename("d/f", name))
	}
	expect(".", fs.ErrInvalid, fsys.RemoveAll("."), fsys.RemoveAll(".."), fsys.MkdirAll("../x"))
	expect("d", nil, fsys.Remove("d"), errOf(fsys.Open("d")), errOf(fsys.Create("d")), fsys.Rename("d/f", "d"), fsys.Rename("d", "d/e"))
	expect("d/f", nil, fsys.MkdirAll("d/f"), fsys.MkdirAll("d/f/g"), errOf(fsys.ReadDir("d/f")))
}

func TestDirFollowsNoLinkOutOfItsRoot(t *testing.T) {
	root, outside := t.TempDir(), t.TempDir()
	check(t, os.Symlink(outside, filepath.Join(root, "link")))
	fsys, err := Dir(root)
	check(t, err)
	if err := WriteFile(fsys, "link/f", nil); err == nil {
		t.Error("wrote through a link that leaves the root")
	}
}

func TestDirOutlivesASubfolder(t *testing.T) {
	root := t.TempDir()
	fsys, err := Dir(root)
	check(t, err)
	chunks := filepath.Join(root, "chunks")
	check(t, fsys.MkdirAll("chunks"), WriteFile(fsys, "chunks/f", nil),
		os.RemoveAll(chunks), os.Mkdir(chunks, 0o700), WriteFile(fsys, "chunks/g", nil), errOf(os.Stat(filepath.Join(chunks, "g"))))
}

func TestZerosStandInForAHole(t *testing.T) {
	fsys := realDir(t)
	want := bytes.Repeat([]byte{1}, 200_000)
	check(t, create(t, fsys, "f", want).(osFile).overwriteWithZeros(10, 1<<30))
	clear(want[10:])
	wantContents(t, fsys, "f", want)
}
