package testenv

import (
	"os"
	"path/filepath"
	"testing"
)

// KubeVirtDefinitions returns the file with KubeVirt's resource definitions. root is the way to the repository's top.
func KubeVirtDefinitions(t testing.TB, root string) string {
	t.Helper()
	path := filepath.Join(root, "bin", "kubevirt-crds.yaml")
	if _, err := os.Stat(path); err != nil {
		Missing(t, "bin/kubevirt-crds.yaml, which `make test` writes")
	}
	return path
}
