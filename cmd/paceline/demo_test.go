package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
)

func TestDemo(t *testing.T) {
	scratch := testenv.SocketDir(t)
	t.Setenv("TMPDIR", scratch)
	printed := cli.Run(t, "demo", "--nodes", "3", "--instances", "2", "--disk-model", "ssd", "-o", "json")
	result := decode[struct {
		DiskModel, LinkModel string
		Runs                 []struct {
			Name             string
			Seconds, Speedup float64
			Hits             int
		}
	}](t, printed)

	if len(result.Runs) != 3 || result.DiskModel != "ssd" || result.LinkModel != "none" {
		t.Fatalf("got %+v", result)
	}
	for i, name := range []string{"on-demand", "first", "learned"} {
		if run := result.Runs[i]; run.Name != name || run.Seconds <= 0 || run.Speedup != result.Runs[0].Seconds/run.Seconds {
			t.Errorf("run %d is %+v", i, run)
		}
	}
	if result.Runs[0].Hits != 0 || result.Runs[2].Hits == 0 {
		t.Errorf("the hits are wrong: %+v", result.Runs)
	}
	if left, err := os.ReadDir(scratch); len(left) != 0 || err != nil {
		t.Errorf("the demo left %v (%v)", left, err)
	}

	path := filepath.Join(scratch, "page.html")
	cli.Run(t, "report", "--demo", writeFile(t, "demo.json", []byte("\uFEFF"+printed)), "--file", path)
	page, err := os.ReadFile(path)
	ok(t, err)
	learned := result.Runs[2]
	for _, want := range []string{fmt.Sprintf("%.2f× as fast", learned.Speedup), fmt.Sprint(learned.Hits, " had been prefetched"), "learned-1 on node-1", "simulated"} {
		if !bytes.Contains(page, []byte(want)) {
			t.Errorf("the report lacks %q", want)
		}
	}
	expectError(t, "not the output of", "report", "--demo", path, "--file", path)
	expectError(t, "lacks its time or its boots", "report", "--demo", writeFile(t, "bare.json", []byte(`{"runs": [{"seconds": 1}]}`)), "--file", path)
}

func TestDemoWithACommand(t *testing.T) {
	testenv.NeedPrograms(t, "qemu-img")
	raw, data := rawImage(t)
	demo := []string{"demo", "--image", raw, "--nodes", "2", "--instances", "2", "--", "qemu-img", "compare", "{nbd}"}
	output := cli.Run(t, append(demo, raw)...)
	for _, want := range []string{"sata-2011", "loopback, not paced", "on-demand", "first", "learned", "1.00x"} {
		if !strings.Contains(output, want) {
			t.Errorf("the output lacks %q:\n%s", want, output)
		}
	}

	data[0]++
	if _, stderr, err := cli.Try(append(demo, writeFile(t, "other.raw", data))...); err == nil || !strings.Contains(stderr, "Content mismatch") {
		t.Errorf("a failing command gives %v: %s", err, stderr)
	}
}
