package store

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"testing"

	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

func chunk(seed byte) (image.Digest, []byte) {
	plain := make([]byte, 4096)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(plain)
	return image.Encode(plain)
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, files disk.FS) *Store {
	t.Helper()
	s, err := Open(files, "chunks")
	ok(t, err)
	return s
}

func TestPutSurvivesLossOfPower(t *testing.T) {
	for seed := range uint64(20) {
		files := disk.NewMemory()
		digest, stored := chunk(1)
		s := open(t, files)
		ok(t, s.Put(digest, stored))
		ok(t, s.Put(digest, stored))
		if s.Bytes() != int64(len(stored)) {
			t.Fatalf("a chunk of %d bytes, put twice, takes %d", len(stored), s.Bytes())
		}
		files.Crash(seed)
		got, err := open(t, files).Get(t.Context(), digest, false)
		if err != nil || !bytes.Equal(got.Stored, stored) {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

func TestDamageIsNoticedAndNeverServed(t *testing.T) {
	digest, stored := chunk(1)
	_, other := chunk(2)
	name := folder{dir: "chunks"}.name(digest)
	get := func(s *Store) error {
		if _, err := s.Get(t.Context(), digest, false); !errors.Is(err, image.ErrCorrupt) {
			return errors.Join(err, errors.New("it was not called corrupt"))
		}
		return nil
	}
	scrub := func(s *Store) error { return s.Scrub(t.Context()) }
	audit := func(s *Store) error { _, err := s.Audit(); return err }
	for title, test := range map[string]struct {
		content []byte // nil removes the folder
		notice  func(*Store) error
	}{
		"another chunk, read": {other, get},
		"empty, read":         {[]byte{}, get},
		"cut, scrubbed":       {stored[:100], scrub},
		"gone, audited":       {nil, audit},
	} {
		t.Run(title, func(t *testing.T) {
			files := disk.NewMemory()
			s := open(t, files)
			ok(t, s.Put(digest, stored))
			ok(t, errors.Join(audit(s), scrub(s)))
			if len(s.Damaged()) != 0 {
				t.Fatal("a sound store reports damage")
			}

			if test.content == nil {
				ok(t, files.RemoveAll("chunks"))
			} else {
				ok(t, disk.WriteFile(files, name, test.content))
			}
			ok(t, test.notice(s))
			if _, err := s.Get(t.Context(), digest, false); !errors.Is(err, fs.ErrNotExist) || len(s.Damaged()) == 0 {
				t.Fatalf("afterwards a read gives %v, and %d reports wait", err, len(s.Damaged()))
			}

			ok(t, s.Put(digest, stored))
			if got, err := s.Get(t.Context(), digest, true); err != nil || !bytes.Equal(got.Stored, stored) {
				t.Fatalf("after a repair: %v", err)
			}
		})
	}
}
