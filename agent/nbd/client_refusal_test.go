package nbd

import (
	"context"
	"errors"
	"testing"
	"time"
)

// unopened is an agent that has yet to learn its pool's settings.
type unopened struct{}

func (unopened) Export(string) (Device, error) { return nil, errors.New("no pool yet") }
func (unopened) Names() []string               { return nil }

func TestCallsFailWhileTheServerRefusesAnExportThatItHas(t *testing.T) {
	t.Parallel()
	disk := shelf{"disk": newMemory(4096)}
	restarted := func(exports Exports) (client *Client, mend func()) {
		socket := newSocket(t)
		stop := serve(t, socket, disk)
		client = dial(t, socket)
		stop()
		stop = serve(t, socket, exports)
		return client, func() {
			stop()
			serve(t, socket, disk)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	patient, open := restarted(unopened{})
	waiting := inBackground(func() error { return patient.Flush(ctx) })
	client, mend := restarted(shelf{"disk": nil})
	for range 2 {
		var refused *refusal
		if err := client.WriteAt(ctx, []byte{1}, 0); !errors.As(err, &refused) {
			t.Fatalf("a write to a refused export returned %v", err)
		}
	}
	mend()
	for client.Flush(ctx) != nil {
		check(t, ctx.Err())
		time.Sleep(firstPause)
	}
	open()
	check(t, <-waiting)
}
