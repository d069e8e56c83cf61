//go:build linux

package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"runtime/pprof"
	"strings"
	"sync"
	"time"
	"unicode"

	"golang.org/x/sync/errgroup"
)

const (
	// firstProfilePort is free, like every port of the sandbox.
	firstProfilePort = 6060
	// profileLead is the time that processes get to start profiling, which they do not acknowledge.
	profileLead = 100 * time.Millisecond
)

// profiler takes CPU profiles of Paceline's processes, and of the benchmark itself, which holds the replayers. Without
// a folder it does nothing.
type profiler struct {
	dir string

	mu        sync.Mutex
	ports     uint16           // given out so far
	endpoints map[int]endpoint // by process
}

// endpoint is where a process serves profiles.
type endpoint struct {
	name    string
	address netip.AddrPort // invalid if it serves none
	host    *host          // nil in the sandbox's own network
}

func (p *profiler) newEndpoint(name string) endpoint {
	if p.dir == "" {
		return endpoint{name: name}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	address := netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), firstProfilePort+p.ports)
	p.ports++
	return endpoint{name: name, address: address}
}

// flags returns what the process must be started with.
func (e endpoint) flags() []string {
	if !e.address.IsValid() {
		return nil
	}
	return []string{"--pprof-address", e.address.String()}
}

func (p *profiler) register(pid int, e endpoint) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.endpoints == nil {
		p.endpoints = map[int]endpoint{}
	}
	p.endpoints[pid] = e
}

// start profiles those of the processes that are Paceline's. stop writes DIR/TABLE/ROW/PROCESS-*.pprof.
func (p *profiler) start(table, row string, pids []int) (stop func() error, err error) {
	endpoints := p.endpointsOf(pids)
	if p.dir == "" || len(endpoints) == 0 {
		return func() error { return nil }, nil
	}
	dir := filepath.Join(p.dir, table, slug(row))
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	conns := make([]*net.TCPConn, len(endpoints))
	for i, e := range endpoints {
		conns[i], err = e.start()
		if err != nil {
			return nil, fmt.Errorf("profiling %s: %w", e.name, err)
		}
	}
	time.Sleep(profileLead)
	own, err := os.CreateTemp(dir, "bench-*.pprof")
	if err != nil {
		return nil, err
	}
	return func() error {
		var saving errgroup.Group
		for i, e := range endpoints {
			saving.Go(func() error { return e.save(conns[i], dir) })
		}
		pprof.StopCPUProfile()
		return errors.Join(own.Close(), saving.Wait())
	}, pprof.StartCPUProfile(own)
}

func (p *profiler) endpointsOf(pids []int) (endpoints []endpoint) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, pid := range pids {
		if e, ok := p.endpoints[pid]; ok {
			endpoints = append(endpoints, e)
		}
	}
	return endpoints
}

// start asks for a profile that is longer than any measurement.
func (e endpoint) start() (conn *net.TCPConn, err error) {
	if e.host != nil {
		conn, err = e.host.Dial(e.address)
	} else {
		conn, err = net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(e.address))
	}
	if err != nil {
		return nil, err
	}
	if _, err := io.WriteString(conn, "GET /debug/pprof/profile?seconds=3600 HTTP/1.1\r\nHost: localhost\r\n\r\n"); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// save closes the sending half of the connection, on which the server ends the profile early and still sends it.
func (e endpoint) save(conn *net.TCPConn, dir string) error {
	defer conn.Close()
	if err := conn.CloseWrite(); err != nil {
		return err
	}
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return fmt.Errorf("profiling %s: %w", e.name, err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("profiling %s: %s", e.name, response.Status)
	}
	file, err := os.CreateTemp(dir, e.name+"-*.pprof")
	if err != nil {
		return err
	}
	_, err = io.Copy(file, response.Body)
	return errors.Join(err, file.Close())
}

// slug turns a row's name into one for a flag, a volume or a folder.
func slug(name string) string {
	words := strings.FieldsFunc(strings.ToLower(name), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
	return strings.Join(words, "-")
}
