package disk

import (
	"fmt"
	"strings"
	"time"
)

// Model describes a drive that serves one request at a time.
type Model struct {
	Name string
	// TrackSize is the bytes on a track, a multiple of SectorSize. The write cache destages by track.
	TrackSize int64
	// Seek and Rotation are the mean delays before an access that does not continue the one before it.
	Seek, Rotation time.Duration
	// BytesPerSecond is the transfer rate.
	BytesPerSecond int64
}

// models starts with the default.
var models = []Model{
	{Name: "ssd", TrackSize: 256 << 10, Seek: 100 * time.Microsecond, BytesPerSecond: 500e6},
	// A track is what passes the head in one turn at 7200 rpm.
	{Name: "sata-2011", TrackSize: 448 << 10, Seek: 8 * time.Millisecond, Rotation: 4170 * time.Microsecond, BytesPerSecond: 55e6},
}

// ModelNames lists the built-in models.
func ModelNames() []string {
	names := make([]string, len(models))
	for i, m := range models {
		names[i] = m.Name
	}
	return names
}

// ModelNamed returns a built-in model.
func ModelNamed(name string) (Model, error) {
	for _, m := range models {
		if m.Name == name {
			return m, nil
		}
	}
	return Model{}, fmt.Errorf("unknown disk model %q: choose from %s", name, strings.Join(ModelNames(), ", "))
}

// String gives the model's name and figures.
func (m Model) String() string {
	delay := fmt.Sprintf("%g ms seek, %g ms rotation", milliseconds(m.Seek), milliseconds(m.Rotation))
	if m.Rotation == 0 {
		delay = fmt.Sprintf("%g ms access", milliseconds(m.Seek))
	}
	return fmt.Sprintf("%s (%s, %g MB/s, one request at a time)", m.Name, delay, float64(m.BytesPerSecond)/1e6)
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// cost returns the time to serve an access with the head where the last one left it. Both are addresses on the drive.
// It is the only place that turns a model's figures into time.
func (m Model) cost(head int64, access extent) time.Duration {
	var d time.Duration
	if access.start != head {
		d = m.Seek + m.Rotation
	}
	if m.BytesPerSecond > 0 {
		d += time.Duration(float64(access.end-access.start) * float64(time.Second) / float64(m.BytesPerSecond))
	}
	return d
}
