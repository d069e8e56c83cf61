package prefetch

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

func chunksOf(hints []Hint) []int64 {
	chunks := map[int64]bool{}
	for _, hint := range hints {
		chunks[hint.Chunk] = true
	}
	return slices.Sorted(maps.Keys(chunks))
}

var epoch = time.Unix(0, 0)

// instance returns the reads of an instance that is still booting.
func instance(chunks ...int64) Batch {
	batch := Batch{First: true}
	for i, chunk := range chunks {
		batch.Accesses = append(batch.Accesses, Access{Chunk: chunk, At: time.Duration(i) * time.Millisecond})
	}
	return batch
}

// A reader of the profile, and a reader of that reader, must have every chunk that a plain count puts at the
// threshold, and none that was never there.
func TestHintsMatchAPlainCount(t *testing.T) {
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 0))
		threshold := Threshold(random.IntN(101))
		profile, counts, everHinted := NewProfile(), map[int64]int64{}, map[int64]bool{}
		var direct, relayed View
		for instances := int64(1); instances <= 40; instances++ {
			var chunks []int64
			for chunk := range int64(60) {
				if random.Int64N(60) < chunk {
					chunks = append(chunks, chunk*chunk*chunk)
					counts[chunk*chunk*chunk]++
				}
			}
			profile.Record(instance(chunks...), threshold, epoch)

			var want []int64
			for _, chunk := range slices.Sorted(maps.Keys(counts)) {
				if counts[chunk]*100 >= int64(threshold)*instances {
					want, everHinted[chunk] = append(want, chunk), true
				}
			}
			if got := chunksOf(profile.Since(Cursor{}, threshold).Hints); !slices.Equal(got, want) {
				t.Fatalf("seed %d: a new reader gets %v, want %v", seed, got, want)
			}
			if random.IntN(3) == 0 {
				continue
			}
			direct.Merge(profile.Since(direct.Cursor(), threshold))
			relayed.Merge(direct.Since(relayed.Cursor()))
			got := chunksOf(relayed.Since(Cursor{}).Hints)
			if slices.ContainsFunc(want, func(c int64) bool { return !slices.Contains(got, c) }) ||
				slices.ContainsFunc(got, func(c int64) bool { return !everHinted[c] }) {
				t.Fatalf("seed %d: a relayed reader has %v, and the threshold holds %v", seed, got, want)
			}
		}
	}
}

func TestMeanTime(t *testing.T) {
	profile := NewProfile()
	for _, at := range []time.Duration{time.Second, 2 * time.Second, 6 * time.Second} {
		profile.Record(Batch{First: true, Accesses: []Access{{Chunk: 7, At: at}}}, 10, epoch)
	}
	want := []Hint{{Chunk: 7, Count: 3, Mean: 3 * time.Second}}
	if got := profile.Since(Cursor{}, 10).Hints; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestReadersAreSparedMostCounts(t *testing.T) {
	profile, sent := NewProfile(), 0
	var view View
	for range 1000 {
		profile.Record(instance(3), 10, epoch)
		update := profile.Since(view.Cursor(), 10)
		sent += len(update.Hints)
		view.Merge(update)
	}
	if sent != 10 {
		t.Errorf("a chunk that 1000 instances read was sent %d times, want once for each doubling", sent)
	}
}

// wave records instances that boot together and finish.
func wave(p *Profile, instances int, chunks ...int64) {
	for range instances {
		p.Record(instance(chunks...), 10, epoch)
	}
	for range instances {
		p.Record(Batch{Last: true}, 10, epoch)
	}
}

func TestProfileFollowsAChangingWorkload(t *testing.T) {
	for _, instances := range []int{1, 1000} {
		profile := NewProfile()
		var view View
		for range 50 {
			wave(profile, instances, 1, 2)
		}
		for waves, want := range [][]int64{{1, 2, 3}, {1, 2, 3}, {1, 2, 3}, {1, 3}} {
			wave(profile, instances, 1, 3)
			view.Merge(profile.Since(view.Cursor(), 10))
			if got := chunksOf(view.Since(Cursor{}).Hints); !slices.Equal(got, want) {
				t.Errorf("after %d waves of %d, the hints are %v, want %v", waves+1, instances, got, want)
			}
		}
		for range 5 {
			wave(profile, instances, 1, 3)
		}
		if got := profile.Chunks(); !slices.Equal(got, []int64{1, 3}) {
			t.Errorf("in the end the profile remembers %v", got)
		}
	}
}

func TestProfileForgetsThoughSomeInstanceIsAlwaysBooting(t *testing.T) {
	profile := NewProfile()
	profile.Record(instance(1, 2), 10, epoch)
	for i := range 6 {
		profile.Record(instance(1), 10, epoch.Add(time.Duration(i+1)*2*waveLimit))
	}
	if got := chunksOf(profile.Since(Cursor{}, 10).Hints); !slices.Equal(got, []int64{1}) {
		t.Errorf("the hints are %v", got)
	}
}

func TestAFleetThatHasJustStartedKeepsWhatOneInstanceTaught(t *testing.T) {
	profile := NewProfile()
	wave(profile, 1, 1, 2, 3)
	for range 1000 {
		profile.Record(instance(1), 10, epoch)
	}
	if got := chunksOf(profile.Since(Cursor{}, 10).Hints); !slices.Equal(got, []int64{1, 2, 3}) {
		t.Errorf("the hints are %v", got)
	}
}

func TestInstanceWhoseFirstBatchWasLost(t *testing.T) {
	profile := NewProfile()
	profile.Record(Batch{Accesses: []Access{{Chunk: 4}}}, 10, epoch)
	encoded, err := profile.MarshalBinary()
	if err == nil {
		_, err = ParseProfile(encoded)
	}
	if got := profile.Heir(map[int64]int64{4: 5}).Chunks(); err != nil || !slices.Equal(got, []int64{5}) {
		t.Errorf("its heir has %v, and its encoding gives %v", got, err)
	}
}

func TestHeir(t *testing.T) {
	old := NewProfile()
	wave(old, 1000, 1, 2, 3)
	heir := old.Heir(map[int64]int64{1: 1, 3: 70})
	want := []Hint{{Chunk: 1, Count: 1}, {Chunk: 70, Count: 1, Mean: 2 * time.Millisecond}}
	if got := heir.Since(Cursor{}, 10).Hints; !slices.Equal(got, want) {
		t.Errorf("the heir hints %v, want %v", got, want)
	}
	wave(heir, 10, 1, 5)
	if got := chunksOf(heir.Since(Cursor{}, 10).Hints); !slices.Equal(got, []int64{1, 5}) {
		t.Errorf("after a wave of its own the heir hints %v", got)
	}
}

func TestProfileIsBounded(t *testing.T) {
	profile := NewProfile()
	profile.Record(Batch{First: true, Accesses: []Access{{Chunk: -1}, {Chunk: indexLimit}, {At: -1}, {At: 2 * timeLimit}}}, 10, epoch)
	if _, chunks := profile.Size(); chunks != 0 {
		t.Errorf("accesses out of range made %d chunks", chunks)
	}
	for chunk := range int64(MaxChunks + 100) {
		profile.Record(Batch{Accesses: []Access{{Chunk: chunk}}}, 10, epoch)
	}
	profile.Record(instance(5), 10, epoch)
	hints := profile.Since(Cursor{}, 10).Hints
	if len(hints) != MaxChunks || hints[5].Count != 2 {
		t.Errorf("a full profile has %d chunks, and counts a known one %d times", len(hints), hints[5].Count)
	}
}

func TestViewDropsWhatWouldLeaveAGap(t *testing.T) {
	hint := func(chunk int64) []Hint { return []Hint{{Chunk: chunk}} }
	var view View
	for _, step := range []struct {
		name   string
		update Update
		want   []int64
	}{
		{"start", Update{To: Cursor{1, 5}, Hints: hint(1)}, []int64{1}},
		{"nothing", Update{}, []int64{1}},
		{"gap", Update{From: 6, To: Cursor{1, 9}, Hints: hint(2)}, []int64{1}},
		{"stale", Update{To: Cursor{1, 4}, Hints: hint(3)}, []int64{1}},
		{"overlap", Update{From: 3, To: Cursor{1, 7}, Hints: hint(4)}, []int64{1, 4}},
		{"part of another origin", Update{From: 1, To: Cursor{2, 9}, Hints: hint(5)}, []int64{1, 4}},
		{"all of another origin", Update{To: Cursor{2, 1}, Hints: hint(6)}, []int64{6}},
	} {
		view.Merge(step.update)
		if got := chunksOf(view.Since(Cursor{}).Hints); !slices.Equal(got, step.want) {
			t.Errorf("after %s the view has %v, want %v", step.name, got, step.want)
		}
	}
}

func TestEncoding(t *testing.T) {
	profile := NewProfile()
	profile.Record(instance(2, 300), 10, epoch)
	profile.Record(instance(300), 10, epoch)
	encoded, err := profile.MarshalBinary()
	if err != nil {
		t.Fatal(err)
	}
	if want := "\x01\x02\x80\x10" + "\x02\x80\x08\x00" + "\xa9\x02\x80\x10\xf4\x03"; string(encoded[:len(encoded)-4]) != want {
		t.Errorf("encoded as %q, want %q and a checksum", encoded, want)
	}

	parsed, err := ParseProfile(encoded)
	if err != nil {
		t.Fatal(err)
	}
	before := profile.Since(Cursor{}, 10)
	if got := parsed.Since(before.To, 10).Hints; !slices.Equal(got, before.Hints) {
		t.Errorf("parsed, it hints %v, want %v", got, before.Hints)
	}
	if instances, chunks := parsed.Size(); instances != 2 || chunks != 2 {
		t.Errorf("parsed, it has %d instances and %d chunks", instances, chunks)
	}

	for at := range encoded {
		flipped := slices.Clone(encoded)
		flipped[at] ^= 0x10
		if _, err := ParseProfile(flipped); err == nil {
			t.Errorf("a flipped bit in byte %d went unnoticed", at)
		}
		if _, err := ParseProfile(encoded[:at]); err == nil {
			t.Errorf("a cut at byte %d went unnoticed", at)
		}
	}
	encoded[0]++
	if _, err := ParseProfile(encoded); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("a newer format gives %v", err)
	}
}
