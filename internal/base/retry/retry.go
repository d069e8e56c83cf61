// Package retry gives all loops that try again one shape of pause: it doubles from a first length up to a longest.
package retry

import (
	"time"

	"github.com/cenkalti/backoff/v5"
)

// Backoff returns such pauses. It is not safe for concurrent use.
func Backoff(first, longest time.Duration) *backoff.ExponentialBackOff {
	return &backoff.ExponentialBackOff{InitialInterval: first, Multiplier: 2, MaxInterval: longest}
}

// Jittered is Backoff with each pause up to half shorter or longer, for work that many nodes or mounts would otherwise
// try again in step.
func Jittered(first, longest time.Duration) *backoff.ExponentialBackOff {
	pauses := Backoff(first, longest)
	pauses.RandomizationFactor = 0.5
	return pauses
}
