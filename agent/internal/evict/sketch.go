package evict

const (
	sketchHashes   = 4
	minSketchWords = 64
	// The sketch is halved after so many uses for each entry of the cache.
	usesPerReset = 10
)

// sketch estimates how often a key was used lately, in the cache or not. It is a count-min sketch of 4-bit counters,
// 16 to a word, with at least a word for each entry of the cache. It may estimate too much, never too little.
type sketch struct {
	words []uint64 // a power of two of them
	added int      // halved with the counters
}

func newSketch() *sketch { return &sketch{words: make([]uint64, minSketchWords)} }

// fit grows the sketch with the cache. A counter's place is a hash modulo the size, so a sketch followed by a copy of
// itself gives the same estimates.
func (s *sketch) fit(entries int) {
	for len(s.words) < entries {
		s.words = append(s.words, s.words...)
	}
}

func (s *sketch) counter(key, hash uint64) (word *uint64, shift uint64) {
	h := mix(key + hash*0x9e3779b97f4a7c15)
	return &s.words[h>>4&uint64(len(s.words)-1)], h & 15 * 4
}

func (s *sketch) estimate(key uint64) uint64 {
	least := uint64(maxUses)
	for hash := range uint64(sketchHashes) {
		word, shift := s.counter(key, hash)
		least = min(least, *word>>shift&maxUses)
	}
	return least
}

// add counts a use in a cache of so many entries. It raises only the key's least counters, which keeps the error low.
func (s *sketch) add(key uint64, entries int) {
	if least := s.estimate(key); least < maxUses {
		for hash := range uint64(sketchHashes) {
			if word, shift := s.counter(key, hash); *word>>shift&maxUses == least {
				*word += 1 << shift
			}
		}
	}
	if s.added++; s.added >= usesPerReset*max(entries, minSketchWords) {
		s.halve()
	}
}

func (s *sketch) halve() {
	for i, word := range s.words {
		s.words[i] = word >> 1 & 0x7777777777777777
	}
	s.added /= 2
}
