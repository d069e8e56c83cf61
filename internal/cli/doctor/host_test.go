package doctor

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

func TestHostSaysHowToMendWhatItLacks(t *testing.T) {
	const k0s = "/var/lib/k0s/kubelet"
	for title, test := range map[string]struct {
		change func(fstest.MapFS)
		result Result
		mend   string
	}{
		"nothing":       {func(fstest.MapFS) {}, OK, ""},
		"an old kernel": {func(root fstest.MapFS) { root["proc/sys/kernel/osrelease"].Data = []byte("5.4.0-generic\n") }, Warning, "5.8"},
		"FUSE":          {func(root fstest.MapFS) { delete(root, "dev/fuse") }, Failed, "modprobe fuse"},
		"loop":          {func(root fstest.MapFS) { delete(root, "dev/loop-control") }, Warning, "modprobe loop"},
		"k0s": {func(root fstest.MapFS) {
			delete(root, "var/lib/kubelet/plugins_registry")
			root[k0s[1:]+"/plugins_registry"] = &fstest.MapFile{}
		}, Failed, "--set kubeletDir=" + k0s},
		"a shared mount": {func(root fstest.MapFS) {
			table := root["proc/self/mountinfo"]
			table.Data = append(table.Data, "3 1 8:2 / /var rw - ext4 /dev/sda2 rw\n"...)
		}, Failed, "--make-rshared /var`"},
	} {
		root := fstest.MapFS{
			"proc/sys/kernel/osrelease": {Data: []byte("6.1.0\n")}, "dev/fuse": {}, "dev/loop-control": {}, "var/lib/kubelet/plugins_registry": {},
			"proc/self/mountinfo": {Data: []byte("1 0 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n2 1 8:3 / /var/lib/kube rw - ext4 /dev/sda3 rw\n")},
		}
		test.change(root)
		got := slices.DeleteFunc(Host{root, "/var/lib/kubelet"}.Check(), func(c Check) bool { return c.Result == OK })
		if test.result == OK && len(got) > 0 || test.result != OK && (len(got) != 1 || got[0].Result != test.result || !strings.Contains(got[0].Mend, test.mend)) {
			t.Errorf("lacking %s: %+v", title, got)
		}
	}
}

func TestDataDir(t *testing.T) {
	parent := t.TempDir()
	dir := filepath.Join(parent, "not", "made")
	if c := DataDir(dir, 0); c.Result == Failed {
		t.Errorf("got %+v", c)
	}
	if c := DataDir(dir, 100); c.Result == OK {
		t.Errorf("with all of the disk left to others: %+v", c)
	}
	if left, err := os.ReadDir(parent); len(left) > 0 || err != nil {
		t.Errorf("the check left %v (%v)", left, err)
	}
}
