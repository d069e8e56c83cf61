// Package monitor answers the kubelet's probes of an agent, and Prometheus's scrapes.
package monitor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/paceline-io/paceline/internal/pool"
)

// Agent is what is watched.
type Agent interface {
	Report() pool.Report
	// Err returns a failure that only a restart can mend.
	Err() error
}

// Serve answers until ctx ends. serving returns the agent once it is open. No answer depends on the API server or on a
// repository.
func Serve(ctx context.Context, listener net.Listener, serving func() (Agent, bool)) error {
	server := &http.Server{Handler: handler(serving), ReadHeaderTimeout: 10 * time.Second}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serving health probes: %w", err)
	}
	return nil
}

func handler(serving func() (Agent, bool)) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(serving), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if a, open := serving(); open && a.Err() != nil {
			http.Error(w, a.Err().Error(), http.StatusInternalServerError)
		}
	})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if _, open := serving(); !open {
			http.Error(w, "opening the data folder", http.StatusServiceUnavailable)
		}
	})
	return mux
}
