package main

import (
	"encoding/csv"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/paceline-io/paceline/agent/internal/lru"
	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/pkg/image"
)

// memoryPercent of the working set, in chunks, fit in the memory in front of the cache.
const memoryPercent = 1

// access is a read of one chunk. Chunks are numbered in the order of their first reads.
type access struct {
	at    time.Duration
	chunk int
}

// diskScenario replays the reads of a disk's trace as those of one long-lived instance. Only the reads that memory
// cannot answer reach the cache, and only they are counted.
func diskScenario(path string) (scenario, error) {
	accesses, chunks, err := readAccesses(path)
	if err != nil {
		return scenario{}, fmt.Errorf("%s: %w", path, err)
	}
	return scenario{strings.TrimSuffix(filepath.Base(path), ".csv"), chunks, func(n *node, seed uint64) {
		random := rand.New(rand.NewPCG(seed, 0))
		memory := lru.New[struct{}](max(1, int64(chunks)*memoryPercent/100))
		var content []image.Digest
		for _, a := range accesses {
			n.now = max(n.now, a.at)
			first := a.chunk == len(content)
			if first {
				content = append(content, newChunk(random))
			}
			digest := content[a.chunk]
			if _, ok := memory.Get(digest); !ok {
				n.want(digest)
				memory.Add(digest, struct{}{}, 1)
			}
			if first {
				n.touch(digest)
			}
		}
	}}, nil
}

func readAccesses(path string) (accesses []access, chunks int, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, 0, err
	}
	defer file.Close()
	rows, err := csv.NewReader(file).ReadAll()
	if err != nil {
		return nil, 0, err
	}
	columns := []string{"time_us", "op", "offset", "bytes"}
	if len(rows) == 0 || len(rows[0]) < len(columns) || !slices.Equal(rows[0][:len(columns)], columns) {
		return nil, 0, fmt.Errorf("the first columns must be %q", columns)
	}
	numbers := map[int64]int{}
	for i, row := range rows[1:] {
		at, atErr := strconv.ParseUint(row[0], 10, 52)
		offset, offsetErr := strconv.ParseUint(row[2], 10, 62)
		bytes, bytesErr := strconv.ParseUint(row[3], 10, 32)
		if err := errors.Join(atErr, offsetErr, bytesErr); err != nil {
			return nil, 0, fmt.Errorf("line %d: %w", i+2, err)
		}
		if trace.Op(row[1]) != trace.Read || bytes == 0 {
			continue
		}
		for index, last := span(int64(offset), int64(bytes)); index <= last; index++ {
			if _, ok := numbers[index]; !ok {
				numbers[index] = len(numbers)
			}
			accesses = append(accesses, access{time.Duration(at) * time.Microsecond, numbers[index]})
		}
	}
	if len(accesses) == 0 {
		return nil, 0, errors.New("there are no reads")
	}
	return accesses, len(numbers), nil
}
