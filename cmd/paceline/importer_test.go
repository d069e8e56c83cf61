package main

import (
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/node/daemon"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
)

// soleAgent runs a pool of one node.
func soleAgent(t *testing.T, authority pki.Authority) *daemon.Daemon {
	bundle, err := authority.Issue(pki.Identity{Role: pki.Agent, Name: "a"}, time.Hour)
	ok(t, err)
	var credentials pki.Credentials
	ok(t, credentials.Set(bundle))
	d, err := daemon.Open(daemon.Config{
		Node: "a", DataDir: t.TempDir(), PeerAddress: "127.0.0.1:0", NBDSocket: filepath.Join(testenv.SocketDir(t), "nbd"),
		Credentials: &credentials, Log: slog.New(slog.DiscardHandler),
	})
	ok(t, err)
	var running sync.WaitGroup
	running.Go(func() {
		if err := d.Run(t.Context()); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(running.Wait)
	layout, _, err := pool.NewLayout("p").Next(map[string]int64{"a": 1}, 1)
	ok(t, err)
	settings := pool.DefaultSettings()
	settings.KeepFreePercent = 0 // however full the disk of the test is
	ok(t, d.Agent.Apply(t.Context(), pool.State{Layout: layout, Settings: settings}))
	return d
}

func TestImporterJob(t *testing.T) {
	authority, err := pki.NewAuthority("p")
	ok(t, err)
	stranger, err := pki.NewAuthority("q")
	ok(t, err)
	agent := soleAgent(t, authority)
	path, data := rawImage(t)
	files := http.NewServeMux()
	files.Handle("/", http.FileServer(http.Dir(filepath.Dir(path))))
	files.HandleFunc("/busy", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) })
	server := httptest.NewServer(files)
	defer server.Close()

	for _, c := range []struct {
		name, file, checksum string
		issuer               pki.Authority
		code                 int
		reason               string
	}{
		{"missing", "absent", "", authority, kube.ExitPermanent, "SourceNotFound"},
		{"altered", "disk.raw", "sha256:" + strings.Repeat("0", 64), authority, kube.ExitPermanent, "ChecksumMismatch"},
		{"busy", "busy", "", authority, 1, "SourceUnreachable"},
		{"foreign", "disk.raw", "", stranger, 1, "UploadFailed"},
		{"whole", "disk.raw", "", authority, 0, ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			bundle, err := c.issuer.Issue(pki.Identity{Role: pki.Importer, Name: c.name}, time.Hour)
			ok(t, err)
			dir := t.TempDir()
			for key, value := range map[string][]byte{
				kube.URLKey:       []byte(server.URL + "/" + c.file + "?signature=hunter2"),
				kube.AuthorityKey: bundle.Authority, kube.CertificateKey: bundle.Certificate, kube.PrivateKeyKey: bundle.Key,
			} {
				ok(t, os.WriteFile(filepath.Join(dir, key), value, 0o600))
			}
			log := filepath.Join(dir, "log")
			_, stderr, err := cli.Try("importer", "--agents="+agent.Address(), "--secret-dir="+dir, "--checksum="+c.checksum, "--termination-log="+log)
			code := 0
			if exit, failed := errors.AsType[*exec.ExitError](err); failed {
				code = exit.ExitCode()
			}
			message, err := os.ReadFile(log)
			ok(t, err)
			outcome, err := kube.ParseOutcome(string(message))
			ok(t, err)
			if code != c.code || outcome.Reason != c.reason || (len(outcome.Warnings) > 0) != (code == 0) || strings.Contains(stderr+string(message), "hunter2") {
				t.Errorf("exit code %d, termination message %s, log:\n%s", code, message, stderr)
			}
		})
	}

	t.Run("credentials", func(t *testing.T) {
		host, ca := privateServer(t, data[:1<<20])
		bundle, err := authority.Issue(pki.Identity{Role: pki.Importer, Name: "private"}, time.Hour)
		ok(t, err)
		agent, dir, login := soleAgent(t, authority), t.TempDir(), t.TempDir()
		for key, value := range map[string][]byte{
			kube.URLKey: []byte("docker://" + host + "/disk"), kube.SourceAuthorityKey: ca,
			kube.AuthorityKey: bundle.Authority, kube.CertificateKey: bundle.Certificate, kube.PrivateKeyKey: bundle.Key,
		} {
			ok(t, os.WriteFile(filepath.Join(dir, key), value, 0o600))
		}
		args := []string{"importer", "--agents=" + agent.Address(), "--secret-dir=" + dir, "--credentials-dir=" + login, "--termination-log=" + os.DevNull}
		if _, stderr, err := cli.Try(args...); err == nil || !strings.Contains(stderr, "none of the keys") {
			t.Errorf("with an empty Secret: %v: %s", err, stderr)
		}
		ok(t, os.WriteFile(filepath.Join(login, kube.UsernameKey), []byte("me"), 0o600))
		ok(t, os.WriteFile(filepath.Join(login, kube.PasswordKey), []byte("hunter2"), 0o600))
		cli.Run(t, args...)
	})

	var complete []pool.Import
	for _, report := range agent.Agent.Report().Imports {
		if !report.Digest.IsZero() {
			complete = append(complete, report)
		}
	}
	if len(complete) != 1 || complete[0].ImageID != "whole" || complete[0].VirtualBytes != int64(len(data)) {
		t.Errorf("the agent vouches for %+v", complete)
	}
}
