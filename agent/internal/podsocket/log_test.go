package podsocket

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

func TestConnectionsShareOneRecordAnInterval(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		var out strings.Builder
		log := slog.New(limitRate(slog.NewTextHandler(&out, nil)))
		for connection := range 20 {
			log.With("connection", connection).Warn("Dropped")
			time.Sleep(logInterval / 10)
		}
		if got := strings.Count(out.String(), "Dropped"); got != 2 {
			t.Errorf("two intervals gave %d records:\n%s", got, &out)
		}
	})
}
