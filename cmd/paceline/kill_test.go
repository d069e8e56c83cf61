package main

import (
	"bytes"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

var kills = flag.Int("kills", 4, "how often TestKilledAgentLosesNoWrite kills an agent, in multiples of 4")

const (
	shortRange      = 8 << 20 // where most short writes go; long ones follow it
	longBytesARound = 8 << 20
)

// TestKilledAgentLosesNoWrite never flushes. Its cache is small, so that a round fills it twice on average. Among
// the short writes are long ones to sectors never written, which skip the cache, and short ones on top of those.
func TestKilledAgentLosesNoWrite(t *testing.T) {
	for i, policy := range []nvcache.Policy{nvcache.WriteBehind, nvcache.Single, nvcache.Dual, nvcache.Idle} {
		t.Run(string(policy), func(t *testing.T) {
			t.Parallel()
			raw, want := rawImage(t)
			want = append(want, make([]byte, *kills/4*longBytesARound)...)
			ok(t, os.Truncate(raw, int64(len(want))))
			running := cli.Up(t, t.TempDir(), 1)
			running.Do(t, "image", "import", "disk", raw)
			running.CreateVolume(t, "v", "disk", 0)
			p, err := local.Open(running.Dir)
			ok(t, err)
			ok(t, p.Configure(t.Context(), func(s *pool.Settings) { s.WriteCache.Bytes, s.WriteCache.Policy = 512<<10, policy }))
			volumes, err := p.Volumes(t.Context())
			ok(t, err)
			client, err := nbd.Dial(t.Context(), volumes[0].Socket, "v", slog.New(slog.DiscardHandler))
			ok(t, err)
			defer client.Close()

			seed := rand.NewChaCha8([32]byte{byte(i)})
			random, writes := rand.New(seed), 0
			fresh := shortRange // no write has gone beyond
			for round := range *kills / 4 {
				time.Sleep(time.Second) // an agent that dies sooner is started again with growing pauses
				limit := fresh + longBytesARound
				write := func() {
					n := (1 + random.IntN(64)) * disk.SectorSize
					off := random.IntN((shortRange-n)/disk.SectorSize) * disk.SectorSize
					switch long := (128 + random.IntN(384)) * disk.SectorSize; random.IntN(8) {
					case 0, 1:
						if fresh+long <= limit {
							off, n, fresh = fresh, long, fresh+long
						}
					case 2:
						off = fresh - n - long
					}
					_, _ = seed.Read(want[off : off+n]) // never fails
					ok(t, client.WriteAt(t.Context(), want[off:off+n], int64(off)))
					writes++
				}
				agent := agentOf(t, running.Dir)
				for range 20 + random.IntN(100) {
					write()
				}
				var killed atomic.Bool
				var killer sync.WaitGroup
				killer.Go(func() {
					defer killed.Store(true)
					if err := syscall.Kill(agent, syscall.SIGKILL); err != nil {
						t.Error(err)
					}
				})
				for !killed.Load() {
					write() // the client sends a write that was not acknowledged again, and no other
				}
				killer.Wait()
				eventually(t, "the agent has died", func() bool { return syscall.Kill(agent, 0) != nil })
				got := make([]byte, limit)
				if ok(t, client.ReadAt(t.Context(), got, 0)); !bytes.Equal(got, want[:limit]) {
					t.Fatalf("after kill %d the volume differs from what was acknowledged", round)
				}
			}
			if journals, _ := filepath.Glob(filepath.Join(running.Dir, "*/volumes/v/overlay.journal")); len(journals) == 0 {
				t.Error("no write skipped the cache")
			}
			t.Logf("%d kills under %d writes", *kills/4, writes)
		})
	}
}

// agentOf returns the process of a local pool's one agent.
func agentOf(t *testing.T, dir string) int {
	t.Helper()
	commandLines, err := filepath.Glob("/proc/[0-9]*/cmdline")
	ok(t, err)
	for _, path := range commandLines {
		if line, _ := os.ReadFile(path); bytes.Contains(line, fmt.Appendf(nil, "\x00agent\x00--dir\x00%s\x00", dir)) {
			pid, err := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			ok(t, err)
			return pid
		}
	}
	t.Fatal("found no agent")
	return 0
}
