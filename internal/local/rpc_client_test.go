package local

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/paceline-io/paceline/internal/base/unixsocket"
	"github.com/paceline-io/paceline/internal/testenv"
)

func TestOnlyAPoolOfTheFirstReleaseIsToldToRestart(t *testing.T) {
	const restart = "restart `paceline local up`"
	p := &Pool{dir: testenv.SocketDir(t)}
	const released, current, stopped = 0, 1, 2

	listener, err := unixsocket.Listen(p.socket(released, controlSocket))
	if err != nil {
		t.Fatal(err)
	}
	old := &http.Server{Handler: http.NewServeMux(), ReadHeaderTimeout: time.Minute}
	defer old.Close()
	go func() { _ = old.Serve(listener) }()
	if _, err := p.Vitals(t.Context(), released); err == nil || !strings.Contains(err.Error(), restart) {
		t.Errorf("an agent of the first release gives %v", err)
	}

	if _, err := p.Vitals(t.Context(), stopped); err == nil || !strings.Contains(err.Error(), "is `paceline local up` running") {
		t.Errorf("a stopped agent gives %v", err)
	}

	second, err := unixsocket.Listen(p.socket(current, controlSocket))
	if err != nil {
		t.Fatal(err)
	}
	server := grpc.NewServer()
	defer server.Stop()
	go func() { _ = server.Serve(second) }()
	if p.speaksHTTP1(t.Context(), current) {
		t.Error("a server of gRPC is taken for one of the first release")
	}
}
