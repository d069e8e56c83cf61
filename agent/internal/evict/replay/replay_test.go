package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/agent/internal/evict"
)

func write(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "disk.csv")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestOnlyReadsThatMissMemoryAreCounted(t *testing.T) {
	// Chunks 0 and 1, 1 again from memory, a write, and 0 again from the cache.
	s, err := diskScenario(write(t, "time_us,op,offset,bytes,service_us\n0,R,262143,2,1\n1,R,262144,262144,1\n2,W,999999,1,1\n3,R,0,1,1\n"))
	if err != nil {
		t.Fatal(err)
	}
	got, err := hitRatio(s, evict.LRU, 200)
	if err != nil || s.workingSet != 2 || got != 100.0/3 {
		t.Fatalf("%v%% of hits in %d chunks, %v; want a third in 2", got, s.workingSet, err)
	}
}

func TestABadTraceIsRefusedWithTheCause(t *testing.T) {
	for content, want := range map[string]string{
		"":                                    "columns",
		"think_us,op,offset,bytes\n":          "columns",
		"time_us,op,offset,bytes\n0,R,-1,1\n": "line 2",
		"time_us,op,offset,bytes\n0,R,1\n":    "line 2",
		"time_us,op,offset,bytes\n0,W,0,1\n":  "no reads",
	} {
		if _, err := diskScenario(write(t, content)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", content, err, want)
		}
	}
}
