package nvcache

import (
	"errors"
	"strings"
	"testing"
)

// twoSectors is the size of a record that holds one sector.
const twoSectors = 2 * sector

func TestTornTailStaysDead(t *testing.T) {
	r := newRig(t, 90, 15)
	check(t, r.write(1, 0, sector), r.volume.Flush(t.Context()), r.write(2, 0, sector), r.write(3, 0, sector))
	r.kill()
	r.edit(logName, flip(ringStart+twoSectors+sector))
	check(t, r.open())
	r.want(1, 0, sector)

	// This record ends exactly where the stranded third one starts.
	check(t, r.write(4, 0, sector))
	r.kill()
	check(t, r.open())
	r.want(4, 0, sector)
}

func TestDamage(t *testing.T) {
	for name, c := range map[string]struct {
		damage  func([]byte) []byte
		closed  bool
		message string // empty if recovery must succeed
	}{
		"first checkpoint":   {damage: flip(blockSize)},
		"second checkpoint":  {damage: flip(2 * blockSize)},
		"both checkpoints":   {damage: flip(blockSize, 2*blockSize), message: "both checkpoints"},
		"label":              {damage: flip(20), message: "label"},
		"newer format":       {damage: flip(8), message: "format version 3"},
		"empty file":         {damage: func([]byte) []byte { return nil }, message: "cut short"},
		"short file":         {damage: func(b []byte) []byte { return b[:len(b)-1] }, message: "cut short"},
		"flushed header":     {damage: flip(ringStart), message: "had been synced"},
		"flushed data":       {damage: flip(ringStart + sector), message: "had been synced"},
		"last after a close": {damage: flip(ringStart + twoSectors), closed: true, message: "had been synced"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 90, 15)
			check(t, r.write(1, 0, sector), r.volume.Flush(t.Context()), r.write(1, sector, sector))
			if c.closed {
				check(t, r.cache.Close())
			}
			r.kill()
			r.edit(logName, c.damage)
			if err := r.open(); c.message == "" {
				check(t, err)
				r.want(1, 0, 2*sector)
			} else if err == nil || !strings.Contains(err.Error(), c.message) {
				t.Errorf("Open gave %v", err)
			}
		})
	}
}

func TestAnotherStoresCacheIsRefused(t *testing.T) {
	r := newRig(t, 90, 15)
	check(t, r.cache.Close())
	r.config.StoreID = "other"
	if err := r.open(); !errors.Is(err, ErrForeign) {
		t.Errorf("Open gave %v", err)
	}
}

func TestParkedWrites(t *testing.T) {
	for name, damage := range map[string]func([]byte) []byte{
		"intact":    nil,
		"flipped":   flip(3 * sector),
		"cut short": func(b []byte) []byte { return b[:len(b)-sector] },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 100, 100)
			check(t, r.write(1, 0, MinBytes), r.cache.Close())

			// Another volume needs the whole cache, many times over, while the first is away.
			cache, err := Open(r.config)
			check(t, err)
			other, err := cache.Attach(ID{2}, &rig{})
			check(t, err)
			check(t, other.Write(t.Context(), make([]byte, 8*MinBytes), 0), cache.Close())

			if damage != nil {
				r.edit(parkedName(ID{1}), damage)
				if err := r.open(); !errors.Is(err, ErrCorrupt) {
					t.Errorf("Attach gave %v", err)
				}
				return
			}
			check(t, r.open())
			r.want(1, 0, MinBytes)
			if _, err := r.memory.Stat(parkedName(ID{1})); err == nil {
				t.Error("the parked file remains")
			}
		})
	}
}
