package bucket_test

import (
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
)

// These tests have servers do what Amazon's or another may, and SeaweedFS does not.

var testKeys = bucket.Credentials{AccessKeyID: "SECRETID", SecretAccessKey: "SECRETKEY", SessionToken: "SECRETTOKEN"}

func withTestKeys(context.Context) (bucket.Credentials, error) { return testKeys, nil }

func serve(t *testing.T, handler http.HandlerFunc) bucket.Location {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return bucket.Location{URL: "s3://name/prefix", Endpoint: server.URL}
}

func openMock(t *testing.T, handler http.HandlerFunc) bucket.Bucket {
	t.Helper()
	b, err := bucket.Open(serve(t, handler), withTestKeys)
	must(t, err)
	bucket.SetPatience(b, time.Minute)
	return b
}

func sendObject(w http.ResponseWriter, content string) {
	w.Header().Set("Last-Modified", time.Now().UTC().Format(http.TimeFormat))
	fmt.Fprint(w, content)
}

func TestRefusalsNameTheCauseAndNoSecret(t *testing.T) {
	const echo = "<Message>ECHO</Message><AWSAccessKeyId>ECHO</AWSAccessKeyId></Error>"
	for _, c := range []struct {
		status     int
		body, want string
		requests   int64
	}{
		{403, "<Error><Code>SignatureDoesNotMatch</Code>" + echo, "secret key is wrong", 1},
		{403, "<Error><Code>AccessDenied</Code>" + echo, "right to list", 1},
		{404, "<Error><Code>NoSuchBucket</Code>" + echo, "bucket does not exist", 1},
		{404, "<html>ECHO</html>", "404 Not Found, with no error code", 6},
		{404, "", "404 Not Found, with no error code", 6},
		{400, "<Error><Code>ECHO</Code></Error>", "400 Bad Request", 6},
		{502, "ECHO", "502 Bad Gateway", 6},
		{503, "<Error><Code>SlowDown</Code>" + echo, "SlowDown", 6},
	} {
		t.Run(c.want, func(t *testing.T) {
			var requests atomic.Int64
			_, err := openMock(t, func(w http.ResponseWriter, r *http.Request) {
				requests.Add(1)
				w.WriteHeader(c.status)
				fmt.Fprint(w, strings.ReplaceAll(c.body, "ECHO", r.Header.Get("Authorization")+r.Header.Get("X-Amz-Security-Token")))
			}).Get(t.Context(), "key")
			text := fmt.Sprint(err)
			if !strings.Contains(text, c.want) || strings.Contains(text, "SECRET") || strings.Contains(text, "Signature=") || errors.Is(err, bucket.ErrNotFound) {
				t.Errorf("got %v", err)
			}
			if requests.Load() != c.requests {
				t.Errorf("it took %d requests, not %d", requests.Load(), c.requests)
			}
		})
	}
}

func TestRangeIsCheckedAgainstTheAnswer(t *testing.T) {
	ignoring := openMock(t, func(w http.ResponseWriter, _ *http.Request) { sendObject(w, "0123456789") })
	if got, err := ignoring.GetRange(t.Context(), "key", 3, 4); err != nil || string(got) != "3456" {
		t.Errorf("from a server that ignores Range: %q, %v", got, err)
	}
	mistaken := openMock(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Range", "bytes 0-3/10")
		sendObject(w, "0123")
	})
	if got, err := mistaken.GetRange(t.Context(), "key", 3, 4); err == nil {
		t.Errorf("from a server that sends another range: %q", got)
	}
}

func TestHugeObjectIsRefusedUnread(t *testing.T) {
	_, err := openMock(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "1099511627776")
		sendObject(w, "x")
	}).Get(t.Context(), "key")
	if !strings.Contains(fmt.Sprint(err), "larger than") {
		t.Errorf("got %v", err)
	}
}

func TestDoubtfulListsAreErrors(t *testing.T) {
	const start, end = "<ListBucketResult><Name>name</Name>", "</ListBucketResult>"
	for name, body := range map[string]string{
		"an error with status 200": "<Error><Code>InternalError</Code></Error>",
		"a page of HTML":           "<html></html>",
		"no token":                 start + "<IsTruncated>true</IsTruncated>" + end,
		"a circle":                 start + "<IsTruncated>true</IsTruncated><NextContinuationToken>t</NextContinuationToken>" + end,
		"another folder":           start + "<Contents><Key>other/key</Key></Contents>" + end,
		"never the same":           start + "<Contents><Key>prefix/COUNT</Key></Contents>" + end,
	} {
		var requests atomic.Int64
		list, err := openMock(t, func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprint(w, strings.ReplaceAll(body, "COUNT", fmt.Sprint(requests.Add(1))))
		}).List(t.Context(), "")
		if err == nil {
			t.Errorf("%s: got %v", name, list)
		}
	}
}

func TestRegionIsLearnedFromARefusal(t *testing.T) {
	var refusals atomic.Int64
	b := openMock(t, func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.Header.Get("Authorization"), "/eu-north-1/s3/") {
			sendObject(w, r.URL.Path)
			return
		}
		refusals.Add(1)
		w.Header().Set("X-Amz-Bucket-Region", "eu-north-1")
		w.WriteHeader(http.StatusMovedPermanently)
		fmt.Fprint(w, "<Error><Code>PermanentRedirect</Code></Error>")
	})
	for range 2 {
		if path, err := b.Get(t.Context(), "key"); err != nil || string(path) != "/name/prefix/key" || refusals.Load() != 1 {
			t.Errorf("got %q after %d refusals: %v", path, refusals.Load(), err)
		}
	}
}

func TestCAIsTrusted(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { sendObject(w, "x") }))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	for _, ca := range []string{"", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))} {
		b, err := bucket.Open(bucket.Location{URL: "s3://name", Endpoint: server.URL, CA: ca}, withTestKeys)
		must(t, err)
		if _, err := b.Get(t.Context(), "key"); (err == nil) != (ca != "") {
			t.Errorf("with a CA of %d bytes: %v", len(ca), err)
		}
	}
}

// Three attempts last at most four times the patience each, so only progress lets these transfers end.
func TestSlowTransfersEndAndStalledOnesDoNot(t *testing.T) {
	t.Parallel()
	const patience, steps, size = 500 * time.Millisecond, 128, 64 << 20
	b := openMock(t, func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "stalled") {
			<-r.Context().Done()
			return
		}
		for range steps {
			time.Sleep(5 * patience / steps)
			if r.Method == http.MethodPut {
				_, _ = io.CopyN(io.Discard, r.Body, size/steps)
			} else {
				sendObject(w, "x")
				_ = http.NewResponseController(w).Flush()
			}
		}
	})
	bucket.SetPatience(b, patience)
	must(t, b.Put(t.Context(), "slow", make([]byte, size)))
	if got, err := b.Get(t.Context(), "slow"); err != nil || len(got) != steps {
		t.Errorf("got %d bytes: %v", len(got), err)
	}
	bucket.SetPatience(b, time.Millisecond)
	if _, err := b.Get(t.Context(), "stalled"); !strings.Contains(fmt.Sprint(err), "stalled for") {
		t.Errorf("got %v", err)
	}
}
