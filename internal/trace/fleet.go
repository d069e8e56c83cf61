package trace

import (
	"math/rand/v2"
	"time"
)

// Instance is how one member of a fleet differs from the others that replay the same trace.
type Instance struct {
	// Delay is when it starts, from 0 to 1 s.
	Delay time.Duration
	// Slowness multiplies its think times, by 0.9 to 1.3.
	Slowness float64
}

// Fleet draws a fleet's instances, always the same for one seed.
func Fleet(seed uint64, count int) []Instance {
	random := rand.New(rand.NewPCG(seed, 0))
	instances := make([]Instance, count)
	for i := range instances {
		instances[i] = Instance{time.Duration(random.Int64N(int64(time.Second))), 0.9 + 0.4*random.Float64()}
	}
	return instances
}
