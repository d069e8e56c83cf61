package source

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const (
	// stallTimeout is how long a server may leave a request or a read unanswered. Time in which the consumer holds the
	// download back does not count, and there is no limit on the whole.
	stallTimeout = time.Minute
	maxRedirects = 10
)

var errStalled = fmt.Errorf("the server sent nothing for %v", stallTimeout)

// download is the body of one GET. Its reads end in io.EOF or in an *Error that is safe to show.
type download struct {
	ctx      context.Context // of the request, which outlives the call that made it
	cancel   context.CancelCauseFunc
	watchdog *time.Timer

	body     io.ReadCloser
	length   int64 // announced; 0 if unknown
	encoding string
	unframed bool // only the closing of the connection marks the end
	unproved bool // and nothing else will show that the body was whole

	received int64
	err      error
}

func newDownload(ctx context.Context) *download {
	d := &download{body: http.NoBody}
	d.ctx, d.cancel = context.WithCancelCause(context.WithoutCancel(ctx))
	d.watchdog = time.AfterFunc(stallTimeout, func() { d.cancel(errStalled) })
	return d
}

func (d *download) get(client *http.Client, rawURL string) error {
	defer d.watchdog.Stop()
	request, err := http.NewRequestWithContext(d.ctx, http.MethodGet, rawURL, nil)
	if err != nil {
		return fault(InvalidSource, "%s", d.describe(err))
	}
	// Naming an encoding also stops the transport from unpacking gzip unseen, which would change length and checksum.
	request.Header.Set("Accept-Encoding", "identity")
	request.Header.Set("User-Agent", "paceline")
	response, err := withoutReferer(client).Do(request) //nolint:bodyclose // close does
	if err != nil {
		return fault(SourceUnreachable, "%s", d.describe(err))
	}
	d.body, d.length = response.Body, max(response.ContentLength, 0)
	d.encoding = response.Header.Get("Content-Encoding")
	d.unframed = response.ContentLength < 0 && response.ProtoMajor == 1 && len(response.TransferEncoding) == 0
	return checkStatus(response.StatusCode)
}

// withoutReferer returns a client that does not pass a signed URL on to the host that it redirects to.
func withoutReferer(base *http.Client) *http.Client {
	if base == nil {
		base = http.DefaultClient
	}
	client := *base
	client.CheckRedirect = func(request *http.Request, via []*http.Request) error {
		request.Header.Del("Referer")
		if len(via) > maxRedirects {
			return fmt.Errorf("it redirects more than %d times", maxRedirects)
		}
		if base.CheckRedirect != nil {
			return base.CheckRedirect(request, via)
		}
		return nil
	}
	return &client
}

func checkStatus(code int) error {
	reason := SourceUnreachable
	switch {
	case code == http.StatusOK:
		return nil
	case code == http.StatusNoContent:
		reason = SourceEmpty
	case code == http.StatusNotFound, code == http.StatusGone:
		reason = SourceNotFound
	case code/100 == 4 && code != http.StatusRequestTimeout && code != http.StatusTooManyRequests:
		reason = SourceDenied
	}
	return fault(reason, "the server answered %d %s", code, http.StatusText(code))
}

// checkEncoding refuses the content encodings that have no signature to be told by. Other values are ignored: object
// stores repeat whatever the uploader put there.
func checkEncoding(encodings string) error {
	for encoding := range strings.SplitSeq(strings.ToLower(encodings), ",") {
		switch encoding = strings.TrimSpace(encoding); encoding {
		case "br", "deflate", "compress":
			return fault(UnsupportedFormat, "the server compresses it (Content-Encoding: %s) though asked not to", encoding)
		}
	}
	return nil
}

func (d *download) Read(p []byte) (int, error) {
	if d.err != nil {
		return 0, d.err
	}
	d.watchdog.Reset(stallTimeout)
	n, err := d.body.Read(p)
	d.watchdog.Stop()
	d.received += int64(n)
	switch {
	case err == nil, err == io.EOF && d.received >= d.length:
		d.err = err
	case d.ctx.Err() != nil:
		d.err = fault(SourceUnreachable, "%s, after %s", d.describe(err), d.extent())
	default:
		cause := fault(SourceTruncated, "the download is truncated after %s: %s", d.extent(), d.describe(err))
		cause.cutOff = true
		d.err = cause
	}
	return n, d.err
}

func (d *download) extent() string {
	if d.length == 0 {
		return fmt.Sprintf("%d bytes", d.received)
	}
	return fmt.Sprintf("%d of %d bytes", d.received, d.length)
}

// describe returns an error of net/http as text, because the error itself holds the whole URL.
func (d *download) describe(err error) string {
	if d.ctx.Err() != nil {
		return context.Cause(d.ctx).Error()
	}
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		err = wrapper.Err
	}
	if strings.Contains(err.Error(), "Location header") {
		return "it redirects to a malformed URL"
	}
	return redact(err.Error())
}

func (d *download) interrupt() { d.cancel(context.Canceled) }

func (d *download) verify() ([]string, error) {
	if d.unproved {
		return []string{"the server marked the end only by closing the connection, so a broken download could go unnoticed; give a checksum"}, nil
	}
	return nil, nil
}

func (d *download) close() error {
	d.interrupt()
	_ = d.body.Close() // only ever reports the interruption
	return nil
}
