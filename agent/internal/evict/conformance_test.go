package evict

import (
	"encoding/binary"
	"maps"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/paceline-io/paceline/pkg/image"
)

// unit is the size of the chunks in most tests.
const unit = 1000

func digest(n int) (d image.Digest) {
	binary.BigEndian.PutUint64(d[:], mix(uint64(n)+1))
	return d
}

// rig drives an index with chunks of one size, which it names by numbers.
type rig struct {
	*Index
	tb  testing.TB
	now time.Duration
}

func newRig(tb testing.TB, policy Policy, chunks int64, ttl time.Duration) *rig {
	tb.Helper()
	r := &rig{Index: New(), tb: tb}
	r.Resize(chunks * unit)
	r.configure(policy, ttl)
	return r
}

func (r *rig) configure(policy Policy, ttl time.Duration) {
	r.tb.Helper()
	if err := r.Configure(policy, ttl); err != nil {
		r.tb.Fatal(err)
	}
}

// prefetch adds the chunks from first up to end that are not held.
func (r *rig) prefetch(first, end int) {
	for n := first; n < end; n++ {
		if !r.Has(digest(n)) {
			r.Add(digest(n), unit, r.now)
		}
	}
}

// read fetches and uses the chunks from first up to end, in so many periods.
func (r *rig) read(first, end, periods int) {
	for range periods {
		r.now += period
		for n := first; n < end; n++ {
			r.prefetch(n, n+1)
			r.Use(digest(n), r.now)
		}
	}
}

// holds checks how many of the chunks from first up to end are held.
func (r *rig) holds(first, end, least, most int) {
	r.tb.Helper()
	held := 0
	for n := first; n < end; n++ {
		if r.Has(digest(n)) {
			held++
		}
	}
	if held < least || held > most {
		r.tb.Fatalf("%d of the chunks from %d up to %d are held, want %d to %d", held, first, end, least, most)
	}
}

// TestConformance is what every policy has to pass.
func TestConformance(t *testing.T) {
	for _, policy := range Policies() {
		for title, test := range map[string]func(*testing.T, Policy){
			"agrees with a model":               agreesWithAModel,
			"is deterministic":                  isDeterministic,
			"keeps what stays in use":           keepsWhatStaysInUse,
			"follows a change of workload":      followsAChangeOfWorkload,
			"admits what is read after a delay": admitsWhatIsReadAfterADelay,
			"expires with jitter":               expiresWithJitter,
		} {
			t.Run(string(policy)+" "+title, func(t *testing.T) { test(t, policy) })
		}
	}
}

// model is what the calls to an index, and its answers, say that it holds.
type model struct {
	x        *Index
	sizes    map[image.Digest]int64
	used     map[image.Digest]time.Duration
	budget   int64
	now, ttl time.Duration
}

func (m *model) bytes() (sum int64) {
	for _, size := range m.sizes {
		sum += size
	}
	return sum
}

func (m *model) evict(t *rapid.T, evicted []image.Digest) {
	for _, d := range evicted {
		size, held := m.sizes[d]
		rival := slices.ContainsFunc(slices.Collect(maps.Keys(m.sizes)), func(o image.Digest) bool { return o != d && o.Key() == d.Key() })
		if !held || m.bytes() <= m.budget && !rival {
			t.Fatalf("evicted %s (held %v, %d bytes) with %d of %d bytes taken", d, held, size, m.bytes(), m.budget)
		}
		delete(m.sizes, d)
	}
}

func (m *model) check(t *rapid.T) {
	if m.x.Bytes() != m.bytes() || m.bytes() > m.budget || len(m.x.entries) != len(m.sizes) {
		t.Fatalf("%d chunks of %d bytes, want %d of %d, within %d", len(m.x.entries), m.x.Bytes(), len(m.sizes), m.bytes(), m.budget)
	}
	for d := range m.sizes {
		idle, expired := m.now-m.used[d], m.x.Expired(d, m.now)
		if !m.x.Has(d) || expired && (m.ttl == 0 || idle < m.ttl) || !expired && m.ttl > 0 && idle >= m.ttl+m.ttl/jitterDivisor {
			t.Fatalf("%s: held %v, expired %v, unused for %v of %v", d, m.x.Has(d), expired, idle, m.ttl)
		}
	}
}

func agreesWithAModel(t *testing.T, policy Policy) {
	digests := rapid.Custom(func(t *rapid.T) image.Digest {
		d := digest(rapid.IntRange(0, 20).Draw(t, "chunk"))
		d[31] = byte(rapid.IntRange(0, 9).Draw(t, "twin") / 9) // some digests share a key
		return d
	})
	rapid.Check(t, func(rt *rapid.T) {
		m := &model{x: newRig(t, policy, 5, 0).Index, budget: 5 * unit, sizes: map[image.Digest]int64{}, used: map[image.Digest]time.Duration{}}
		add := func(t *rapid.T) {
			d, size := digests.Draw(t, "digest"), rapid.Int64Range(0, 3*unit).Draw(t, "size")
			m.sizes[d], m.used[d] = size, m.now
			m.evict(t, m.x.Add(d, size, m.now))
		}
		rt.Repeat(map[string]func(*rapid.T){
			"": m.check, "add": add, "add too": add,
			"use": func(t *rapid.T) {
				d := digests.Draw(t, "digest")
				m.x.Use(d, m.now)
				m.used[d] = m.now
			},
			"remove": func(t *rapid.T) {
				d := digests.Draw(t, "digest")
				if _, held := m.sizes[d]; m.x.Remove(d) != held {
					t.Fatalf("Remove does not report %v", held)
				}
				delete(m.sizes, d)
			},
			"resize": func(t *rapid.T) {
				m.budget = rapid.Int64Range(0, 20).Draw(t, "budget") * unit
				m.evict(t, m.x.Resize(m.budget))
			},
			"configure": func(t *rapid.T) {
				m.ttl = rapid.SampledFrom([]time.Duration{0, 1, time.Minute}).Draw(t, "ttl")
				for _, name := range []Policy{rapid.SampledFrom(Policies()).Draw(t, "by way of"), policy} {
					if err := m.x.Configure(name, m.ttl); err != nil {
						t.Fatal(err)
					}
				}
			},
			"wait and expire": func(t *rapid.T) {
				m.now += time.Duration(rapid.IntRange(0, 70).Draw(t, "seconds")) * time.Second
				m.check(t)
				for _, d := range m.x.Expire(m.now, 2) {
					if _, held := m.sizes[d]; !held || m.ttl == 0 || m.now-m.used[d] < m.ttl {
						t.Fatalf("%s expired early or twice", d)
					}
					delete(m.sizes, d)
				}
			},
		})
		m.budget = 0
		m.evict(rt, m.x.Resize(0))
		m.check(rt)
	})
}

func isDeterministic(t *testing.T, policy Policy) {
	order := func() []image.Digest {
		r := newRig(t, policy, 100, 0)
		for first := range 50 {
			r.read(first*37%200, first*37%200+60, 1)
		}
		return r.Resize(0)
	}
	if first := order(); len(first) != 100 || !slices.Equal(first, order()) {
		t.Fatal("equal calls evict differently, or leave the cache part empty")
	}
}

func keepsWhatStaysInUse(t *testing.T, policy Policy) {
	r := newRig(t, policy, 100, 0)
	for round := 1; round < 50; round++ {
		r.read(0, 50, 1)
		r.read(100*round, 100*round+20, 1)
		r.holds(0, 50, 50, 50)
	}
}

func followsAChangeOfWorkload(t *testing.T, policy Policy) {
	r := newRig(t, policy, 100, 0)
	r.read(0, 100, 100)
	r.read(100, 190, 50)
	r.holds(100, 190, 90, 90)
}

// A profile is prefetched whole before the first of it is read, by when a policy may have evicted it.
func admitsWhatIsReadAfterADelay(t *testing.T, policy Policy) {
	r := newRig(t, policy, 100, 0)
	r.read(0, 100, 3)
	for range 20 {
		r.now += period
		r.prefetch(100, 150)
		for n := 100; n < 150; n++ {
			r.Use(digest(n), r.now)
		}
	}
	r.holds(100, 150, 50, 50)
}

func expiresWithJitter(t *testing.T, policy Policy) {
	const chunks, ttl, limit = 1000, 100 * time.Minute, 10
	r := newRig(t, policy, chunks, ttl)
	r.prefetch(0, chunks)
	sweepAt := func(now time.Duration) {
		r.now = now
		for range 2 * chunks / limit {
			if expired := r.Expire(now, limit); len(expired) > limit {
				t.Fatalf("one call expired %d chunks", len(expired))
			}
		}
		for n := range chunks {
			if r.Expired(digest(n), now) {
				t.Fatalf("sweeps pass over chunk %d", n)
			}
		}
	}
	sweepAt(ttl - 1)
	r.holds(0, chunks, chunks, chunks)
	r.Use(digest(0), r.now)
	sweepAt(ttl + ttl/20)
	r.holds(0, chunks, 400, 600)
	sweepAt(ttl + ttl/10)
	r.holds(0, 1, 1, 1)
	r.holds(1, chunks, 0, 0)
}
