package main

import (
	"bufio"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/paceline-io/paceline/internal/local"
)

func TestProfilesAreRefusedBeyondLoopback(t *testing.T) {
	for _, command := range [][]string{{"agent"}, {"mounter", "--run-dir", t.TempDir()}, {"operator", "--importer-image", "none"}, {"local", "up", "--dir", t.TempDir()}} {
		expectError(t, `--pprof-address: ":0" is not a loopback address`, append(command, "--pprof-address", ":0")...)
	}
}

func TestLocalNodesGetSuccessivePorts(t *testing.T) {
	hosts := make([]local.Host, 3)
	ok(t, profileHosts(hosts, "localhost:6060"))
	if got := strings.Join(hosts[2].Flags, " "); got != "--pprof-address 127.0.0.1:6062" {
		t.Errorf("node 2 gets %q", got)
	}
	if profileHosts(hosts, "localhost:65534") == nil {
		t.Error("a port beyond 65535 was accepted")
	}
}

func TestLocalAgentsServeProfiles(t *testing.T) {
	up := exec.Command(cli.Program, "local", "up", "--dir", t.TempDir(), "--nodes", "2", "--pprof-address", "127.0.0.1:0")
	up.Env = append(os.Environ(), cli.Env...)
	log, err := up.StderrPipe()
	ok(t, err)
	ok(t, up.Start())
	defer func() {
		ok(t, up.Process.Signal(syscall.SIGTERM))
		_, _ = io.Copy(io.Discard, log) // until the agents have ended too
		ok(t, up.Wait())
	}()

	served := 0
	for lines := bufio.NewScanner(log); served < 2 && lines.Scan(); {
		url := regexp.MustCompile(`http://127.0.0.1:\d+/debug/pprof/`).FindString(lines.Text())
		if url == "" {
			continue
		}
		response, err := http.Get(url + "goroutine?debug=1")
		ok(t, err)
		body, err := io.ReadAll(response.Body)
		ok(t, err)
		ok(t, response.Body.Close())
		if !strings.HasPrefix(string(body), "goroutine profile") {
			t.Errorf("%s gave %q", url, body)
		}
		served++
	}
	if served != 2 {
		t.Errorf("%d of two agents served profiles", served)
	}
}
