package doctor

import (
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/internal/testenv/s3test"
)

func TestBucketChecksNameTheCause(t *testing.T) {
	server := s3test.Start(t)
	if err := archive.Open(server.Open(t, "images"), "FIRST").Register(t.Context(), 4096); err != nil {
		t.Fatal(err)
	}
	target, err := url.Parse(server.Endpoint)
	if err != nil {
		t.Fatal(err)
	}
	// The front adds TLS, and refuses one method as a policy would.
	var refused atomic.Value
	forward := httputil.NewSingleHostReverseProxy(target)
	front := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == refused.Load() {
			http.Error(w, "<Error><Code>AccessDenied</Code></Error>", http.StatusForbidden)
			return
		}
		forward.ServeHTTP(w, r)
	}))
	front.Config.ErrorLog = log.New(io.Discard, "", 0)
	front.StartTLS()
	defer front.Close()

	for _, test := range []struct {
		title, refused string
		change         func(*BucketProbe)
		failed         bool
		want           string
	}{
		{"all is well", "", func(*BucketProbe) {}, false, "It has FIRST"},
		{"no TLS", "", func(p *BucketProbe) { p.Location.Endpoint, p.Location.CA = server.Endpoint, "" }, false, "without TLS"},
		{"another pool", "", func(p *BucketProbe) { p.PoolID = "SECOND" }, false, "and not SECOND"},
		{"only reading", http.MethodPut, func(p *BucketProbe) { p.ReadOnly = true }, false, "It has FIRST"},
		{"no CA", "", func(p *BucketProbe) { p.Location.CA = "" }, true, "object store's CA"},
		{"a wrong key", "", func(p *BucketProbe) { p.Keys.SecretAccessKey = "mistaken" }, true, "the secret key is wrong"},
		{"no such bucket", "", func(p *BucketProbe) { p.Location.URL = "s3://absent" }, true, "does not exist"},
		{"a bad URL", "", func(p *BucketProbe) { p.Location.URL = "images" }, true, "must be s3://"},
		{"no right to list", http.MethodGet, func(*BucketProbe) {}, true, "Grant s3:ListBucket"},
		{"no right to put", http.MethodPut, func(*BucketProbe) {}, true, "Grant s3:PutObject"},
		{"no right to delete", http.MethodDelete, func(*BucketProbe) {}, true, "Grant s3:DeleteObject"},
	} {
		probe := BucketProbe{Location: server.Location("images"), Keys: new(Keys(server.Credentials))}
		probe.Location.Endpoint = front.URL
		probe.Location.CA = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: front.Certificate().Raw}))
		test.change(&probe)
		refused.Store(test.refused)
		findings := Findings{probe.Check(t.Context())}
		text := fmt.Sprint(findings.Rows())
		if findings.Failed() != test.failed || !strings.Contains(text, test.want) || strings.Contains(text, probe.Keys.SecretAccessKey) {
			t.Errorf("with %s: %s", test.title, text)
		}
	}
	if left, err := server.Open(t, "images").List(t.Context(), probeFolder); err != nil || len(left) != 1 {
		t.Errorf("one probe could not be deleted, and there are %v: %v", left, err)
	}
}
