package s3test

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"testing"
)

// Fault is what the proxy does to one request.
type Fault string

// The faults. Those of a body do nothing where there is none.
const (
	Healthy Fault = ""
	// Fail answers 500 InternalError, and Throttle 503 SlowDown.
	Fail     Fault = "fail"
	Throttle Fault = "throttle"
	// Reset closes the connection at once, and LoseAnswer after the server has carried the request out.
	Reset      Fault = "reset"
	LoseAnswer Fault = "lose answer"
	// Stall never answers, and StallAnswer stops within the body, until the client gives up.
	Stall       Fault = "stall"
	StallAnswer Fault = "stall answer"
	// CutAnswer closes the connection within the body. ShortenAnswer sends a part as if it were the whole.
	CutAnswer     Fault = "cut answer"
	ShortenAnswer Fault = "shorten answer"
	// ChangeAnswer and ChangeUpload flip one bit.
	ChangeAnswer Fault = "change answer"
	ChangeUpload Fault = "change upload"
	// CutUpload gives the server a part of the body as if it were the whole.
	CutUpload Fault = "cut upload"
)

// AllFaults returns every fault.
func AllFaults() []Fault {
	return []Fault{Fail, Throttle, Reset, LoseAnswer, Stall, StallAnswer, CutAnswer, ShortenAnswer, ChangeAnswer, ChangeUpload, CutUpload}
}

// Proxy stands in front of a server. Its own Server leads through it.
type Proxy struct {
	*Server
	front     *httptest.Server
	target    string
	transport *http.Transport
	closing   chan struct{}

	mu       sync.Mutex
	random   *rand.Rand
	share    float64
	faults   []Fault
	next     []Fault
	injected map[Fault]int
}

// Proxy starts a proxy on loopback, which injects nothing until it is told to. The seed fixes its series of choices.
func (s *Server) Proxy(t testing.TB, seed uint64) *Proxy {
	t.Helper()
	return s.ProxyOn(t, loopback, seed)
}

// ProxyOn is Proxy at another IP address of this machine.
func (s *Server) ProxyOn(t testing.TB, ip string, seed uint64) *Proxy {
	t.Helper()
	listener, err := net.Listen("tcp", net.JoinHostPort(ip, "0"))
	if err != nil {
		t.Fatal(err)
	}
	p := &Proxy{
		target: strings.TrimPrefix(s.Endpoint, "http://"), transport: &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 32},
		closing: make(chan struct{}), random: rand.New(rand.NewPCG(seed, 0)), injected: map[Fault]int{},
	}
	p.front = &httptest.Server{Listener: listener, Config: &http.Server{Handler: http.HandlerFunc(p.serve)}}
	p.front.Start()
	t.Cleanup(func() {
		close(p.closing)
		p.DropConnections()
		p.front.Close()
		p.transport.CloseIdleConnections()
	})
	p.Server = &Server{Endpoint: p.front.URL, Bucket: s.Bucket, Credentials: s.Credentials}
	return p
}

// Inject gives one of the faults to a share of the requests from now on, between 0 and 1.
func (p *Proxy) Inject(share float64, faults ...Fault) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.share, p.faults, p.next = share, faults, nil
}

// DropConnections closes the connections that clients have now.
func (p *Proxy) DropConnections() { p.front.CloseClientConnections() }

// Heal ends all faults.
func (p *Proxy) Heal() { p.Inject(0) }

// InjectNext gives the faults to the next requests, one to each.
func (p *Proxy) InjectNext(faults ...Fault) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.next = faults
}

// Injected counts the requests so far by their fault.
func (p *Proxy) Injected() map[Fault]int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.injected)
}

// choose returns a request's fault, and how far into a body it strikes.
func (p *Proxy) choose() (fault Fault, where float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.next) > 0 {
		fault, p.next = p.next[0], p.next[1:]
	} else if p.random.Float64() < p.share {
		fault = p.faults[p.random.IntN(len(p.faults))]
	}
	p.injected[fault]++
	return fault, p.random.Float64()
}

func (p *Proxy) serve(w http.ResponseWriter, r *http.Request) {
	fault, where := p.choose()
	body, err := io.ReadAll(r.Body)
	if err != nil || fault == Reset {
		panic(http.ErrAbortHandler)
	}
	at := int(where * float64(len(body)))
	switch {
	case fault == Fail:
		refuse(w, http.StatusInternalServerError, "InternalError")
		return
	case fault == Throttle:
		refuse(w, http.StatusServiceUnavailable, "SlowDown")
		return
	case fault == Stall:
		p.stall(r)
	case fault == CutUpload:
		body = body[:at]
	case fault == ChangeUpload && len(body) > 0:
		body[at] ^= 1
	}

	forwarded := r.Clone(r.Context()) // with its Host, which is signed
	forwarded.RequestURI, forwarded.URL.Scheme, forwarded.URL.Host = "", "http", p.target
	forwarded.Body, forwarded.ContentLength = http.NoBody, int64(len(body))
	if len(body) > 0 {
		forwarded.Body = io.NopCloser(bytes.NewReader(body))
	}
	response, err := p.transport.RoundTrip(forwarded)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	defer response.Body.Close()
	p.answer(w, r, response, fault, where)
}

func (p *Proxy) answer(w http.ResponseWriter, r *http.Request, response *http.Response, fault Fault, where float64) {
	body, err := io.ReadAll(response.Body)
	if err != nil || fault == LoseAnswer {
		panic(http.ErrAbortHandler)
	}
	at := int(where * float64(len(body)))
	if fault == ShortenAnswer {
		body = body[:at]
	} else if fault == ChangeAnswer && len(body) > 0 {
		body[at] ^= 1
	}
	maps.Copy(w.Header(), response.Header)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(response.StatusCode)
	if fault != CutAnswer && fault != StallAnswer || len(body) == 0 {
		_, _ = w.Write(body)
		return
	}
	_, _ = w.Write(body[:at])
	_ = http.NewResponseController(w).Flush()
	if fault == StallAnswer {
		p.stall(r)
	}
	panic(http.ErrAbortHandler)
}

// stall does not return.
func (p *Proxy) stall(r *http.Request) {
	select {
	case <-r.Context().Done():
	case <-p.closing:
	}
	panic(http.ErrAbortHandler)
}

func refuse(w http.ResponseWriter, status int, code string) {
	w.Header().Set("Content-Type", "application/xml")
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>The proxy has injected this.</Message></Error>", code)
}
