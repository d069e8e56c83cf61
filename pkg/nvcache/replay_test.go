package nvcache

import (
	"errors"
	"strings"
	"testing"
)

// shortRecord is the size of a record that holds one sector.
const shortRecord = recordOverhead + sector

func TestTornTailStaysDead(t *testing.T) {
	r := newRig(t, 90, 15)
	check(t, r.write(1, 0, sector), r.volume.Flush(t.Context()), r.write(2, 0, sector), r.write(3, 0, sector))
	r.kill()
	r.edit(logName, flip(ringStart+shortRecord, ringStart+2*shortRecord-sector))
	check(t, r.open())
	r.want(1, 0, sector)

	// This record ends exactly where the stranded third one starts.
	check(t, r.write(4, 0, sector))
	r.kill()
	check(t, r.open())
	r.want(4, 0, sector)
}

// withVersion relabels a log.
func withVersion(version uint32) func([]byte) []byte {
	return func(b []byte) []byte {
		endian.PutUint32(b[8:], version)
		seal(b[:sector])
		return b
	}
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
		"label":              {damage: flip(20)},
		"both labels":        {damage: flip(20, labelCopy+20), message: "label"},
		"newer format":       {damage: withVersion(3), message: "format version 3"},
		"empty file":         {damage: func([]byte) []byte { return nil }, message: "cut short"},
		"short file":         {damage: func(b []byte) []byte { return b[:len(b)-1] }, message: "cut short"},
		"header and trailer": {damage: flip(ringStart, ringStart+2*sector), message: "had been synced"},
		"flushed data":       {damage: flip(ringStart + sector), message: "are lost"},
		"last after a close": {damage: flip(ringStart + shortRecord + sector), closed: true, message: "are lost"},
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

func TestDamagedDataCostsOnlyItsVolume(t *testing.T) {
	r := newRig(t, 100, 100)
	other, err := r.cache.Attach(ID{2}, &rig{})
	check(t, err)
	check(t, other.Write(t.Context(), make([]byte, sector), 0), r.write(1, 0, sector), r.cache.Close())
	r.edit(logName, flip(ringStart+sector))
	for range 2 { // the second time, the log has forgotten the record
		check(t, r.open(), r.cache.Recovered())
		r.want(1, 0, sector)
		if _, err := r.cache.Attach(ID{2}, &rig{}); !errors.Is(err, ErrCorrupt) {
			t.Fatalf("Attach gave %v", err)
		}
		check(t, r.write(1, 0, 8*MinBytes), r.cache.Close())
	}
}

func TestRecordThatRotsIsNeverDestaged(t *testing.T) {
	r := newRig(t, 100, 100)
	check(t, r.write(1, 0, sector))
	_, err := r.cache.log.file.WriteAt([]byte{9}, ringStart+sector)
	check(t, err)
	if err := r.write(2, sector, 2*MinBytes); !errors.Is(err, ErrCorrupt) || r.data[0] != 0 || r.cache.Err() != nil {
		t.Errorf("the write gave %v, and the backing has %d", err, r.data[0])
	}
}

func TestCacheThatIsPutAsideComesBackWithItsStore(t *testing.T) {
	r := newRig(t, 100, 100)
	check(t, r.write(1, 0, sector), r.cache.Close())
	var causes []error
	r.config.PutAside = func(cause error, _ string) { causes = append(causes, cause) }
	for _, store := range []struct {
		id    string
		value byte
	}{{"other", 0}, {"store", 1}} {
		r.config.StoreID = store.id
		check(t, r.open())
		r.want(store.value, 0, sector)
		check(t, r.cache.Close())
	}
	if len(causes) != 2 || !errors.Is(causes[0], ErrForeign) {
		t.Errorf("the causes were %v", causes)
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
