package disksim

import (
	"cmp"
	"encoding/json"
	"errors"
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/pkg/disk"
)

func model(t *testing.T, name string) disk.Model {
	t.Helper()
	m, err := LoadModel(name)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

// hplajw returns HP Labs' trace and the model of the drive that it was measured on.
func hplajw(t *testing.T) (disk.Model, []trace.Request) {
	t.Helper()
	path := filepath.Join(cmp.Or(os.Getenv("TRACES"), "../../../../shared/traces"), "hplajw-disk0.csv")
	if _, err := os.Stat(path); err != nil {
		t.Skipf("set TRACES to a folder with hplajw-disk0.csv: %v", err)
	}
	m := model(t, "hp-c2200a")
	requests, _, err := LoadTrace(path, m)
	if err != nil {
		t.Fatal(err)
	}
	return m, requests
}

func TestC2200AMatchesItsTrace(t *testing.T) {
	m, requests := hplajw(t)
	for _, part := range []Part{{0, 50}, {50, 100}, Whole} {
		r, err := Run(m, requests, part)
		if err != nil {
			t.Fatal(err)
		}
		t.Log(&part, r.Rows()[1:])
		if r.DemeritPercent > 5 || math.Abs(r.Read.MeanErrorPercent) > 10 || math.Abs(r.Write.MeanErrorPercent) > 10 {
			t.Errorf("the part %s is too far from the measurements", &part)
		}
	}
}

func TestMeasurementsDoNotSteerTheModel(t *testing.T) {
	m, requests := hplajw(t)
	with, withErr := Run(m, requests, Whole)
	for i := range requests {
		requests[i].Service = 0
	}
	without, withoutErr := Run(m, requests, Whole)
	if err := errors.Join(withErr, withoutErr); err != nil || with.MeanServiceMs != without.MeanServiceMs {
		t.Errorf("%v ms with measurements, and %v without: %v", with.MeanServiceMs, without.MeanServiceMs, err)
	}
}

func TestRunByHand(t *testing.T) {
	// Each request continues the last, so sata-2011 takes 13.17 ms, then 1, 2, 3 and 4.
	requests := []trace.Request{
		{Bytes: 55_000},
		{Offset: 55_000, Bytes: 55_000, Service: 3 * time.Millisecond},
		{Offset: 110_000, Bytes: 110_000, Service: time.Millisecond},
		{Offset: 220_000, Bytes: 165_000, Write: true},
		{Offset: 385_000, Bytes: 220_000, Write: true},
	}
	r, err := Run(model(t, "sata-2011"), requests, Part{20, 100})
	if err != nil {
		t.Fatal(err)
	}
	// 1 and 2 against 1 and 3 is √½ ms, or 35% of 2.
	compared := `"measuredRequests":2,"measuredMeanServiceMs":2,"meanErrorPercent":-25,"demeritPercent":35.35533905932738`
	want := `{"model":"sata-2011","requests":4,"meanServiceMs":2.5,` + compared +
		`,"read":{"requests":2,"meanServiceMs":1.5,` + compared + `},"write":{"requests":2,"meanServiceMs":3.5}}`
	if got, err := json.Marshal(r); err != nil || string(got) != want {
		t.Errorf("got %s, %v\nwant %s", got, err, want)
	}
	if _, err := Run(model(t, "ssd"), requests, Part{1, 2}); err == nil {
		t.Error("an empty part gave a result")
	}
}

func TestPart(t *testing.T) {
	var p Part
	if err := p.Set("12.5%-50%"); err != nil || p != (Part{12.5, 50}) {
		t.Errorf("got %v, %v", p, err)
	}
	for _, text := range []string{"", "50", "50-50", "60-40", "0-101", "-5-10", "NaN-5", "half"} {
		if p.Set(text) == nil {
			t.Errorf("%q was taken for %v", text, p)
		}
	}
}
