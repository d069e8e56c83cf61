package record

import (
	"bytes"
	"errors"
	"io/fs"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/pkg/disk"
)

func TestRecord(t *testing.T) {
	files := disk.NewMemory()
	var got []string
	if err := Read(files, "r", &got); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing record gives %v", err)
	}
	const value = "<a & b>  é"
	if err := Write(files, "r", []string{value}); err != nil {
		t.Fatal(err)
	}
	if err := Read(files, "r", &got); err != nil || got[0] != value {
		t.Fatalf("read back %q, %v", got, err)
	}

	text, _ := disk.ReadFile(files, "r")
	for name, test := range map[string]struct {
		text []byte
		want string
	}{
		"empty":   {nil, "r is damaged"},
		"cut":     {text[:len(text)/2], "r is damaged"},
		"changed": {bytes.Replace(text, []byte("é"), []byte("e"), 1), "checksum"},
		"newer":   {bytes.Replace(text, []byte(`"format": 1`), []byte(`"format": 2`), 1), "has format 2"},
	} {
		if err := disk.WriteFile(files, "r", test.text); err != nil {
			t.Fatal(err)
		}
		err := Read(files, "r", &got)
		if err == nil || !strings.Contains(err.Error(), test.want) || errors.Is(err, ErrDamaged) == (name == "newer") {
			t.Errorf("%s: got %v, want %q", name, err, test.want)
		}
	}
}
