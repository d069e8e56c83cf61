package daemon

import (
	"testing"
	"time"
)

func TestParsePressure(t *testing.T) {
	const text = "some avg10=4.34 avg60=1.63 avg300=3.47 total=2500000\nfull avg10=0.00 avg60=0.00 avg300=0.00 total=7\n"
	if got, none := parsePressure(text), parsePressure(""); got != 2500*time.Millisecond || none != 0 {
		t.Errorf("got %v and %v", got, none)
	}
}
