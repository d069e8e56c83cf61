package daemon

import (
	"os"
	"testing"
	"testing/fstest"
)

func TestBusyComparesRunnableTasksWithAllProcessors(t *testing.T) {
	for loadavg, want := range map[string]bool{
		"9000.00 9000.00 9000.00 4098/9999 1234\n": false,
		"0.00 0.00 0.00 4099/9999 1234\n":          true,
		"":                                         false,
	} {
		root := t.TempDir()
		err := os.CopyFS(root, fstest.MapFS{
			"proc/loadavg":                  {Data: []byte(loadavg)},
			"sys/devices/system/cpu/online": {Data: []byte("0-4095,5000,6000\n")},
		})
		if err != nil {
			t.Fatal(err)
		}
		q := openRunQueue(root)
		if got, err := q.busy(), q.close(); got != want || err != nil {
			t.Errorf("%q gives %v, %v", loadavg, got, err)
		}
	}
}

func TestMachineWithoutTheFilesIsNeverBusy(t *testing.T) {
	q := openRunQueue(t.TempDir())
	if busy, err := q.busy(), q.close(); busy || err != nil {
		t.Errorf("got %v, %v", busy, err)
	}
}
