package catalog

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/testenv"
)

func TestUploadFromAPipeOrADevice(t *testing.T) {
	content := strings.Repeat("disk", 1024)
	check := func(t *testing.T, path string) {
		spec, file, err := imageSpec(t.Context(), path, ImportOptions{})
		if err != nil {
			t.Fatal(err)
		}
		defer file.close()
		sum, upload := fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(content))), spec.Source.Upload
		if spec.Checksum != sum || upload.Bytes != int64(len(content)) || upload.ChecksumGiven {
			t.Errorf("the spec is %+v with %+v", spec, upload)
		}
		if sent, err := io.ReadAll(file.reader(t.Context(), nil)); string(sent) != content || err != nil {
			t.Errorf("%d bytes are sent: %v", len(sent), err)
		}
	}
	t.Run("pipe", func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "pipe")
		if err := unix.Mkfifo(path, 0o600); err != nil {
			t.Fatal(err)
		}
		go func() { _ = os.WriteFile(path, []byte(content), 0) }() // the reader finds what is missing
		check(t, path)
	})
	t.Run("block device", func(t *testing.T) {
		testenv.NeedRoot(t, "/dev/loop-control")
		path := filepath.Join(t.TempDir(), "disk")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		device := strings.TrimSpace(testenv.Run(t, "losetup", "--find", "--show", "--read-only", path))
		defer testenv.Run(t, "losetup", "--detach", device)
		check(t, device)
	})
}
