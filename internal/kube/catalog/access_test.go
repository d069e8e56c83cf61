package catalog_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/paceline-io/paceline/internal/kube/catalog"
)

func TestAccessFiles(t *testing.T) {
	path := filepath.Join(t.TempDir(), "password")
	for _, content := range []string{"é ", "é \n", "\xef\xbb\xbfé \r\n", "\xff\xfe\xe9\x00 \x00\r\x00\n\x00"} {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		files := catalog.AccessFiles{Username: path + ".absent", Password: path, Optional: true}
		if got, _, err := files.Read(); err != nil || got.Password != "é " {
			t.Errorf("%q: got %q, %v", content, got.Password, err)
		}
		files.Optional = false
		_, _, err := files.Read()
		wantError(t, err, "password.absent")
	}
	_, _, err := catalog.AccessFiles{Token: os.DevNull}.Read()
	wantError(t, err, "is empty")
}
