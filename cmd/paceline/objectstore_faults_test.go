package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/s3test"
	"github.com/paceline-io/paceline/pkg/image"
)

// checkWhole reads and verifies every chunk of each image that a bucket lists, and returns how many images it has read.
func checkWhole(ctx context.Context, b bucket.Bucket, poolID string) (int, error) {
	images, err := archive.Open(b, poolID).Images(ctx)
	if err != nil {
		return 0, err
	}
	for _, img := range images {
		err := archive.Open(b, poolID).ReadImage(ctx, img.Origin, func(_ int64, digest image.Digest, stored []byte) error { return image.Verify(digest, stored) })
		if err == nil {
			continue
		}
		// An image is unlisted before any of it goes, so one that is still listed was listed throughout.
		now, listErr := archive.Open(b, poolID).Images(ctx)
		if listErr != nil || slices.Contains(now, img) {
			return 0, errors.Join(fmt.Errorf("image %s is listed and not whole: %w", img.Name, err), listErr)
		}
	}
	return len(images), nil
}

// watchBucket runs checkWhole over and over, until the function that it returns is called.
func watchBucket(t *testing.T, b bucket.Bucket, poolID string) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var watcher sync.WaitGroup
	watcher.Go(func() {
		var read int
		for wake.Sleep(ctx, 200*time.Millisecond) {
			images, err := checkWhole(ctx, b, poolID)
			if err != nil && ctx.Err() == nil {
				t.Error(err)
				return
			}
			read += images
		}
		t.Logf("listed images were read whole %d times", read)
	})
	t.Cleanup(watcher.Wait)
	return func() {
		cancel()
		watcher.Wait()
	}
}

func bytesIn(t *testing.T, b bucket.Bucket) (total int64) {
	t.Helper()
	objects, err := b.List(t.Context(), "")
	ok(t, err)
	for _, object := range objects {
		total += object.Size
	}
	return total
}

func TestPoolOnAFaultyS3Server(t *testing.T) {
	t.Parallel() // it mostly waits
	server := s3test.Start(t)
	proxy, direct, url := server.Proxy(t, 1), server.Open(t, "some/prefix"), server.Location("some/prefix").URL
	withEnv := func(more ...string) testenv.CLI {
		return testenv.CLI{Program: cli.Program, Env: slices.Concat(cli.Env, proxy.Env(), more)}
	}
	_, refusal, err := withEnv("AWS_SECRET_ACCESS_KEY=mistaken").Try("local", "up", "--dir", t.TempDir(), "--object-store", url)
	if err == nil || !strings.Contains(refusal, "SignatureDoesNotMatch") {
		t.Errorf("with a wrong key: %v\n%s", err, refusal)
	}

	p := withEnv().Up(t, t.TempDir(), 3, "--object-store", url)
	state, err := openLocal(t, p).State()
	ok(t, err)
	stopWatching := watchBucket(t, direct, state.Layout.PoolID)
	// A stall costs seconds, and a collector rests for a multiple of what it took. So stalls are counted out, and not left to chance.
	stalls := []s3test.Fault{s3test.Stall, s3test.StallAnswer}
	proxy.Inject(0.2, slices.DeleteFunc(s3test.AllFaults(), func(f s3test.Fault) bool { return slices.Contains(stalls, f) })...)

	proxy.InjectNext(stalls...)
	base, next := importAndCommit(t, p)
	other := slices.Clone(base)
	_, _ = rand.NewChaCha8([32]byte{9}).Read(other[:6<<20])
	p.Do(t, "image", "import", "other", writeFile(t, "other.raw", other))
	if images, err := checkWhole(t.Context(), direct, state.Layout.PoolID); err != nil || images != 3 {
		t.Fatalf("the commands have returned, and the bucket has %d images: %v", images, err)
	}

	// "other" shares the end of the packs of "base", which must be written again once nothing else needs the rest.
	wipeNodes(t, p)
	log := p.Log.String()
	p = withEnv().Up(t, p.Dir, 3)
	wantImage(t, p, "next", next)
	compare(t, p.CreateVolume(t, "v", "base", 1), writeFile(t, "base.raw", base))
	p.Do(t, "volume", "delete", "v")
	p.Do(t, "image", "delete", "base")
	p.Do(t, "image", "delete", "next")
	eventually(t, "the bucket holds only what the last image needs", func() bool { return bytesIn(t, direct) < 11<<20 })

	wipeNodes(t, p)
	log += p.Log.String()
	p = withEnv().Up(t, p.Dir, 3)
	proxy.InjectNext(stalls...)
	wantImage(t, p, "other", other)
	stopWatching()
	t.Log("requests by fault:", proxy.Injected())

	saved, err := os.ReadFile(filepath.Join(p.Dir, "pool.json"))
	ok(t, err)
	shown := p.Do(t, "status", "-o", "json")
	p.Stop()
	for _, secret := range []string{server.Credentials.AccessKeyID, server.Credentials.SecretAccessKey} {
		if strings.Contains(refusal+log+p.Log.String()+shown, secret) || bytes.Contains(saved, []byte(secret)) {
			t.Error("a credential is in an error, a log, the status or the pool file")
		}
	}
}
