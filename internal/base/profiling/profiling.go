// Package profiling serves Go's profiling endpoints. They ask for no credentials and show a process's internals, so they
// are served on loopback only.
package profiling

import (
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"time"
)

// ParseAddress accepts a loopback IP address, or localhost, with a port. It resolves no name.
func ParseAddress(text string) (netip.AddrPort, error) {
	literal := text
	host, port, err := net.SplitHostPort(text)
	if err == nil && host == "localhost" {
		literal = net.JoinHostPort("127.0.0.1", port)
	}
	address, err := netip.ParseAddrPort(literal)
	if err != nil || !address.Addr().IsLoopback() {
		return netip.AddrPort{}, fmt.Errorf("%q is not a loopback address with a port, such as 127.0.0.1:6060", text)
	}
	return address, nil
}

// Start serves /debug/pprof/ until the returned listener is closed.
func Start(text string) (net.Listener, error) {
	address, err := ParseAddress(text)
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", address.String())
	if err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/cmdline", pprof.Cmdline)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = server.Serve(listener) }() // it ends only when the listener is closed
	slog.Info("Serving profiles", "url", "http://"+listener.Addr().String()+"/debug/pprof/")
	return listener, nil
}
