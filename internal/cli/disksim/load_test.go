package disksim

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func save(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "my file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestLoadModel(t *testing.T) {
	want := model(t, "hp-97560")
	text, err := want.YAML()
	if err != nil {
		t.Fatal(err)
	}
	if got := model(t, save(t, string(text))); got != want {
		t.Errorf("got %+v", got)
	}
	for name, want := range map[string]string{
		"hdd-5400":           "choose from ssd, hdd-7200",
		save(t, "rpm: 5400"): `my file: line 1: unknown field "rpm"`,
		t.TempDir():          "is a directory",
	} {
		if _, err := LoadModel(name); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", name, err, want)
		}
	}
}

func TestRequestsBeyondTheDriveWrapWithAWarning(t *testing.T) {
	m := model(t, "hp-c2200a")
	end := m.Capacity()
	path := save(t, fmt.Sprintf("time_us,op,offset,bytes\n0,R,%d,512\n1,R,%d,512\n2,W,%d,512\n", end-512, end-256, 3*end+1024))
	got, warnings, err := LoadTrace(path, m)
	if err != nil || got[0].Offset != end-512 || got[1].Offset != end-512 || got[2].Offset != 1024 {
		t.Errorf("got %+v, %v", got, err)
	}
	if len(warnings) != 1 || !strings.Contains(warnings[0], "2 of 3 requests, the first on line 3") {
		t.Errorf("warnings: %q", warnings)
	}

	m.Platters.Cylinders = 1
	if _, _, err := LoadTrace(save(t, "time_us,op,offset,bytes\n0,R,0,1048576\n"), m); err == nil || !strings.Contains(err.Error(), "line 2: the request is larger") {
		t.Errorf("a request larger than the drive gave %v", err)
	}
}

func TestThinkTimesFollowTheReply(t *testing.T) {
	got, _, err := LoadTrace(save(t, "think_us,op,offset,bytes\n100,R,0,55000\n30,R,0,512\n"), model(t, "sata-2011"))
	if err != nil || got[0].At != 100*time.Microsecond || got[1].At != (100+13170+30)*time.Microsecond {
		t.Errorf("got %+v, %v", got, err)
	}
}
