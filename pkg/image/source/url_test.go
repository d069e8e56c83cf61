package source

import (
	"bufio"
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

func TestOneGETOverTLS(t *testing.T) {
	content := sampleDisk()
	for format, file := range map[string][]byte{"raw": content, "qcow2": must(os.ReadFile(convert(t, content, "qcow2")))} {
		for _, http2 := range []bool{false, true} {
			var requests atomic.Int32
			server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				user, _, _ := r.BasicAuth()
				if requests.Add(1) > 1 || r.Method != http.MethodGet || r.Header.Get("Range") != "" ||
					r.Header.Get("Accept-Encoding") != "identity" || user != "SECRETuser" || r.URL.RawQuery != "signature=SECRET" {
					t.Errorf("unexpected request: %s %s %v", r.Method, r.URL, r.Header)
				}
				withoutLength(file)(w, r)
			}))
			server.EnableHTTP2, server.Config.ErrorLog = http2, log.New(io.Discard, "", 0)
			server.StartTLS()
			t.Cleanup(server.Close)
			imported(format, content)(t, importURL(t, sign(server.URL), Options{CA: authorityOf(server)}))
			failed(SourceUnreachable, "certificate", false)(t, importURL(t, sign(server.URL), Options{}))
		}
	}
}

func authorityOf(server *httptest.Server) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
}

func TestCredentials(t *testing.T) {
	content := noise(1, 4096)
	mirror := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "" {
			t.Error("the mirror was sent credentials")
		}
		withLength(content)(w, r)
	}))
	defer mirror.Close()
	url := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch user, password, _ := r.BasicAuth(); {
		case user+":"+password != "me:SECRET" && r.Header.Get("Authorization") != "Bearer SECRET":
			w.WriteHeader(http.StatusUnauthorized)
		case r.URL.Path != "/moved":
			http.Redirect(w, r, "/moved", http.StatusFound)
		default:
			http.Redirect(w, r, mirror.URL, http.StatusFound)
		}
	})
	with := func(c Credentials) outcome { return importURL(t, url, Options{Credentials: c}) }
	imported("raw", content)(t, with(Credentials{Username: "me", Password: "SECRET"}))
	imported("raw", content)(t, with(Credentials{Token: "SECRET"}))
	refused(SourceDenied, "401")(t, with(Credentials{Token: "other SECRET"}))
	refused(InvalidCredentials, "only one")(t, with(Credentials{Username: "me", Token: "SECRET"}))
	refused(InvalidCredentials, "registry")(t, with(Credentials{DockerConfig: []byte("{}")}))
	refused(InvalidCredentials, "PEM")(t, importURL(t, url, Options{CA: []byte("SECRET")}))
}

func TestStatusCodes(t *testing.T) {
	for code, reason := range map[int]Reason{
		204: SourceEmpty, 404: SourceNotFound, 410: SourceNotFound, 400: SourceDenied, 401: SourceDenied, 403: SourceDenied,
		206: SourceUnreachable, 408: SourceUnreachable, 429: SourceUnreachable, 503: SourceUnreachable,
	} {
		url := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(code)
			_, _ = w.Write(noise(1, 512))
		})
		failed(reason, http.StatusText(code), reason != SourceUnreachable)(t, importURL(t, url, Options{}))
	}
}

// noNetwork fails every dial with a message that repeats the URL, as a proxy's might.
var noNetwork = Options{Resolve: anyHost, Dial: func(context.Context, string, string) (net.Conn, error) {
	return nil, errors.New(`no route for "http://me:SECRET@host/disk?a=SECRET b=\"SECRET"`)
}}

func anyHost(context.Context, string, string) ([]netip.Addr, error) {
	return []netip.Addr{netip.MustParseAddr("192.0.2.1")}, nil
}

func TestBadURLs(t *testing.T) {
	for _, url := range []string{"", "disk.img", "file:///disk.img", "s3://me:SECRET@bucket/disk", "http:///disk?SECRET",
		"http://me:SECRET/x@host/disk", "http://host/%zz?SECRET", "SECRET:SECRET@host/disk"} {
		refused(InvalidSource, "URL")(t, importURL(t, url, noNetwork))
	}
	failed(SourceUnreachable, `no route for "http://host/disk"`, false)(t, importURL(t, sign("http://host"), noNetwork))
}

func TestRedirects(t *testing.T) {
	to := func(location string) string {
		return serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", location)
			w.WriteHeader(http.StatusFound)
		})
	}
	content := noise(1, 4096)
	mirror := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Referer() != "" {
			t.Errorf("the mirror was told of %s", r.Referer())
		}
		withLength(content)(w, r)
	})
	imported("raw", content)(t, importURL(t, to(mirror), Options{}))
	refused(SourceNotFound, "404")(t, importURL(t, to(serve(t, http.NotFound)), Options{}))
	for location, cause := range map[string]string{
		"/again?SECRET":           "redirects more than",
		"/%zz?SECRET":             "malformed URL",
		"unknown://a:SECRET@b/?c": "unsupported protocol",
	} {
		failed(SourceUnreachable, cause, false)(t, importURL(t, to(location), Options{}))
	}
}

func TestContentEncoding(t *testing.T) {
	encoded := func(encoding string, body []byte) outcome {
		return importURL(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Encoding", encoding)
			withLength(body)(w, r)
		}), Options{})
	}
	content := noise(1, 4096)
	imported("raw", content)(t, encoded("gzip", pipe(t, content, "gzip")))
	refused(UnsupportedFormat, "Content-Encoding: br")(t, encoded("br", content))
	imported("raw", content)(t, encoded("aws-chunked", content))
}

func TestBrokenTransfers(t *testing.T) {
	content := noise(1, 1<<20)
	for _, file := range [][]byte{content, must(os.ReadFile(convert(t, content, "qcow2")))} {
		for _, cut := range []int{0, 512, headSize, minBlockSize, len(file) - 512} {
			for _, announce := range []bool{true, false} {
				url := serve(t, func(w http.ResponseWriter, _ *http.Request) {
					if announce {
						w.Header().Set("Content-Length", fmt.Sprint(len(file)))
					}
					_, _ = w.Write(file[:cut])
					_ = http.NewResponseController(w).Flush()
					panic(http.ErrAbortHandler)
				})
				failed(SourceTruncated, fmt.Sprintf("after %d ", cut), false)(t, importURL(t, url, Options{}))
			}
		}
	}
}

func TestScratch(t *testing.T) {
	content, dir := sampleDisk(), t.TempDir()
	url := serve(t, withLength(must(os.ReadFile(convert(t, content, "qcow2")))))
	s := must(OpenURL(t.Context(), url, Options{ScratchDir: dir}))
	if entries := must(os.ReadDir(dir)); len(entries) != 0 {
		t.Errorf("a killed process would leave %v", entries)
	}
	imported("qcow2", content)(t, drain(t.Context(), s, nil, testChunkSize))

	absent := Options{ScratchDir: filepath.Join(dir, "absent")}
	failed(ScratchFailed, "scratch", false)(t, importURL(t, url, absent))
	imported("raw", content)(t, importURL(t, serve(t, withLength(content)), absent))
	imported("raw", content)(t, importURL(t, serve(t, withLength(pipe(t, content, "zstd"))), absent))

	small := Options{ScratchLimit: 100 << 10}
	refused(SourceTooLarge, "scratch")(t, importURL(t, url, small))
	for _, file := range [][]byte{pipe(t, must(os.ReadFile(convert(t, content, "qcow2"))), "zstd"), must(os.ReadFile(convert(t, content, "vmdk")))} {
		everyWay(t, file, small, refused(SourceTooLarge, "scratch"))
	}
}

// scripted returns options whose client reaches respond through memory, so that the test can run in virtual time. The
// connection then stays open until the client closes it.
func scripted(respond func(net.Conn)) Options {
	return Options{Resolve: anyHost, Dial: func(context.Context, string, string) (net.Conn, error) {
		client, server := net.Pipe()
		go func() {
			_, _ = http.ReadRequest(bufio.NewReader(server))
			respond(server)
			_, _ = io.Copy(io.Discard, server)
		}()
		return client, nil
	}}
}

func sending(length int, body []byte) Options {
	return scripted(func(c net.Conn) {
		_, _ = fmt.Fprintf(c, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s", length, body)
	})
}

func TestStalls(t *testing.T) {
	for i, o := range []Options{scripted(func(net.Conn) {}), sending(1<<20, noise(1, 100)), sending(1<<20, noise(1, 600<<10))} {
		testenv.InVirtualTime(t, func(t *testing.T) {
			start := time.Now()
			failed(SourceUnreachable, "sent nothing", false)(t, importURL(t, sign("http://host"), o))
			// Only a download that has begun is tried again.
			if waited := time.Since(start); waited != stallTimeout*time.Duration(1+min(i, 1)*len(pauses)) {
				t.Errorf("gave up after %v", waited)
			}

			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			start = time.Now()
			s, err := OpenURL(ctx, sign("http://host"), o)
			if err := drain(ctx, s, err, testChunkSize).err; !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != time.Second {
				t.Errorf("with a deadline: %v after %v", err, time.Since(start))
			}
		})
	}
}

func TestSlownessIsNoStall(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		content := noise(1, 8<<20)
		o := scripted(func(c net.Conn) {
			_, _ = fmt.Fprintf(c, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n", len(content))
			for at := 0; at < len(content); at += 1 << 20 {
				time.Sleep(stallTimeout - time.Second)
				_, _ = c.Write(content[at:][:1<<20])
			}
		})
		o.Progress = func(int64, int64) { time.Sleep(3 * stallTimeout) }
		opening, cancel := context.WithCancel(t.Context())
		s, err := OpenURL(opening, "http://host/", o)
		cancel()
		time.Sleep(time.Hour)
		imported("raw", content)(t, drain(t.Context(), s, err, testChunkSize))
	})
}

func TestFailedEmitDoesNotWaitForTheServer(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		start := time.Now()
		s := must(OpenURL(t.Context(), "http://host/", sending(1<<20, noise(1, 300<<10))))
		_, err := s.Read(t.Context(), testChunkSize, func(Chunk) error { return os.ErrClosed })
		if err := errors.Join(err, s.Close()); !errors.Is(err, os.ErrClosed) || time.Since(start) != 0 {
			t.Errorf("%v after %v", err, time.Since(start))
		}
	})
}

func TestAnnouncedSizeOverTheLimit(t *testing.T) {
	refused(SourceTooLarge, "64 TiB")(t, importURL(t, "http://host/", sending(1<<50, noise(1, headSize))))
}

func TestBodyEndedByClosing(t *testing.T) {
	content := noise(1, 1<<20)
	o := scripted(func(c net.Conn) {
		_, _ = fmt.Fprintf(c, "HTTP/1.0 200 OK\r\n\r\n%s", content)
		_ = c.Close()
	})
	for checksum, warnings := range map[string]int{"": 2, sha256Of(content): 1} {
		o.Checksum = checksum
		got := importURL(t, "http://host/", o)
		if imported("raw", content)(t, got); len(got.info.Warnings) != warnings {
			t.Errorf("with checksum %q: %q", checksum, got.info.Warnings)
		}
	}
}
