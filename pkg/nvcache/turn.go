package nvcache

import "context"

// A turn is a lock that may be held across I/O. Unlike a mutex it is granted in order of arrival, can be given up on,
// and lets the clock of testing/synctest advance while others wait.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) take() { t <- struct{}{} }

func (t turn) give() { <-t }

// await takes the turn unless ctx ends first.
func (t turn) await(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
