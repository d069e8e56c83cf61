package prefetch_test

import (
	"fmt"
	"time"

	"github.com/paceline-io/paceline/pkg/prefetch"
)

// Four instances read chunk 0. One goes on to chunk 1 and two to chunk 2, so at a threshold of half the instances,
// chunks 0 and 2 are worth fetching.
func Example() {
	const threshold = 50
	profile := prefetch.NewProfile()
	for _, chunks := range [][]int64{{0, 1}, {0, 2}, {0, 2}, {0}} {
		batch := prefetch.Batch{First: true}
		for i, chunk := range chunks {
			batch.Accesses = append(batch.Accesses, prefetch.Access{Chunk: chunk, At: time.Duration(i) * time.Second})
		}
		profile.Record(batch, threshold, time.Now())
	}

	for _, hint := range profile.Since(prefetch.Cursor{}, threshold).Hints {
		fmt.Printf("chunk %d: %d instances, after %v\n", hint.Chunk, hint.Count, hint.Mean)
	}
	// Output:
	// chunk 0: 4 instances, after 0s
	// chunk 2: 2 instances, after 1s
}
