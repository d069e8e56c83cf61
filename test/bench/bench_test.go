//go:build linux

package main

import (
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/trace"
)

func TestTableShowsMedians(t *testing.T) {
	results := table{Title: "Title"}
	for _, value := range []float64{9, 1, 2} {
		results.add("odd", "a", value)
	}
	results.add("even", "b", 100)
	results.add("even", "b", 300)
	var out strings.Builder
	if err := results.print(&out); err != nil {
		t.Fatal(err)
	}
	if got, want := strings.Join(strings.Fields(out.String()), " "), "Title runs a b odd 3 2.00 even 2 200"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestChoose(t *testing.T) {
	if chosen, err := choose("open|fleet, volume"); err != nil || len(chosen) != 3 || chosen[0].name != "open" {
		t.Errorf("got %v, %v", chosen, err)
	}
	for _, names := range []string{"", "fleet,flet"} {
		if _, err := choose(names); err == nil {
			t.Errorf("%q was accepted", names)
		}
	}
}

func TestChecksumsMustAgreeAcrossFleets(t *testing.T) {
	var r replayer
	if err := r.agree([]uint32{0, 0}); err != nil {
		t.Error(err)
	}
	if r.agree([]uint32{1, 1}) == nil {
		t.Error("a fleet that read other bytes than the one before was accepted")
	}
}

func TestFloorIsTheLastInstanceWithNoIO(t *testing.T) {
	r := replayer{requests: []trace.Step{{Think: time.Second}, {Think: time.Second}}}
	if got := r.floor([]trace.Instance{{Delay: time.Second, Slowness: 1}, {Slowness: 2}}); got != 4*time.Second {
		t.Errorf("got %v, want 4s", got)
	}
}
