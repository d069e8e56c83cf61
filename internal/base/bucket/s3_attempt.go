package bucket

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/paceline-io/paceline/internal/base/retry"
	"github.com/paceline-io/paceline/internal/base/wake"
)

const (
	// A call ends after this many attempts, or after this many of them have stalled.
	maxAttempts = 6
	maxStalls   = 3
)

// timing says how long a request may make no progress. That doubles after each stall, so that a slow server is heard in the end.
type timing struct {
	// read is short, since a guest may be waiting.
	read, other time.Duration
	// perMiB is added once an upload has been sent, for what is still in buffers and for the server to store it.
	perMiB time.Duration
	// The pauses between attempts grow from firstPause to longestPause.
	firstPause, longestPause time.Duration
}

var (
	defaultTiming = timing{
		read: 2 * time.Second, other: 5 * time.Second, perMiB: 500 * time.Millisecond,
		firstPause: 50 * time.Millisecond, longestPause: 2 * time.Second,
	}
	errStalled = errors.New("the server has stalled")
)

// call makes attempts at a request. minio-go's own retries are off: they cover no failure within a body, and no stall.
func (b *s3Bucket) call(ctx context.Context, doing, key string, patience time.Duration, request func(*attempt) error) error {
	pauses := retry.Jittered(b.timing.firstPause, b.timing.longestPause)
	for attempts, stalls := 1, 0; ; attempts++ {
		err := b.try(ctx, patience<<stalls, request)
		if err == nil {
			return nil
		}
		if errors.Is(err, errStalled) {
			stalls++
		}
		if _, final := errors.AsType[permanent](err); final || attempts == maxAttempts || stalls == maxStalls {
			return b.describe(doing, key, err)
		}
		if !wake.Sleep(ctx, pauses.NextBackOff()) {
			if !errors.Is(err, ctx.Err()) {
				err = fmt.Errorf("%w, after: %w", ctx.Err(), err)
			}
			return b.describe(doing, key, err)
		}
	}
}

func (b *s3Bucket) describe(doing, key string, err error) error {
	return fmt.Errorf("%s s3://%s/%s%s: %w", doing, b.name, b.prefix, key, err)
}

func (b *s3Bucket) try(ctx context.Context, patience time.Duration, request func(*attempt) error) error {
	if err := ctx.Err(); err != nil {
		return permanent{err}
	}
	keys, err := b.credentials(ctx)
	if err == nil && (keys.AccessKeyID == "" || keys.SecretAccessKey == "") {
		err = errors.New("the credentials lack the access key's ID or its secret")
	}
	if err != nil {
		return permanent{err}
	}

	a := &attempt{transport: b.transport, patience: patience}
	var cancel context.CancelCauseFunc
	a.ctx, cancel = context.WithCancelCause(ctx)
	defer cancel(nil)
	// A client costs microseconds, and the connections are the transport's. It puts the bucket's name in the path, except
	// at the few providers that want it in the host's name.
	region := *b.region.Load()
	a.client, err = minio.NewCore(b.endpoint.Host, &minio.Options{
		Creds:  credentials.NewStaticV4(keys.AccessKeyID, keys.SecretAccessKey, keys.SessionToken),
		Secure: b.endpoint.Scheme == "https", Region: region, Transport: a, MaxRetries: 1,
	})
	if err != nil {
		return permanent{err}
	}
	a.watchdog = time.AfterFunc(patience, func() { cancel(errStalled) })
	defer a.watchdog.Stop()

	err = request(a)
	if err == nil {
		return nil
	}
	if a.ctx.Err() != nil {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		return fmt.Errorf("%w for %v", errStalled, patience)
	}
	// A server names the bucket's region when it refuses another, so no right to look that up is needed.
	refusal := minio.ToErrorResponse(err)
	if refusal.Region != "" && refusal.Region != region && regionName.MatchString(refusal.Region) && refusal.StatusCode < http.StatusNotFound {
		b.region.Store(&refusal.Region)
		return keys.redact(fmt.Errorf("the bucket is in the region %s", refusal.Region))
	}
	return explain(err, keys)
}

// attempt is one request, which is cancelled once it has made no progress for a while.
type attempt struct {
	ctx       context.Context
	client    *minio.Core
	transport http.RoundTripper
	patience  time.Duration
	watchdog  *time.Timer
	// status is that of the answer.
	status int
}

// RoundTrip also gives the attempt's context to lists, for which minio-go takes none.
func (a *attempt) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := a.transport.RoundTrip(request.WithContext(a.ctx))
	if err != nil {
		return nil, err
	}
	a.watchdog.Reset(a.patience)
	a.status, response.Body = response.StatusCode, &download{body: response.Body, attempt: a}
	return response, nil
}

// download is the body of an answer.
type download struct {
	body    io.ReadCloser
	attempt *attempt
	read    int64
}

func (d *download) Read(p []byte) (int, error) {
	if d.read > maxObjectBytes {
		return 0, permanent{errTooLarge}
	}
	n, err := d.body.Read(p)
	if n > 0 {
		d.read += int64(n)
		d.attempt.watchdog.Reset(d.attempt.patience)
	}
	return n, err
}

func (d *download) Close() error { return d.body.Close() }

// upload is the body of a PUT. net/http may go on reading one after the request has ended, when the data is the caller's again.
type upload struct {
	attempt *attempt
	storing time.Duration

	mu   sync.Mutex
	rest []byte
}

func (u *upload) Read(p []byte) (int, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if len(u.rest) == 0 {
		return 0, io.EOF
	}
	n := copy(p, u.rest)
	u.rest = u.rest[n:]
	if len(u.rest) > 0 {
		u.attempt.watchdog.Reset(u.attempt.patience)
	} else {
		u.attempt.watchdog.Reset(u.attempt.patience + u.storing)
	}
	return n, nil
}

func (u *upload) release() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.rest = nil
}
