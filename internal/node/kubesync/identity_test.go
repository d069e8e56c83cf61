package kubesync

import (
	"errors"
	"log/slog"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/pkg/disk"
)

func openTestIdentity(t *testing.T, data disk.FS) *identity {
	t.Helper()
	i, err := openIdentity(data, "node", new(pki.Credentials), slog.New(slog.DiscardHandler))
	check(t, err)
	return i
}

// answer signs an identity's request in the name of a node, with a new authority.
func answer(t *testing.T, i *identity, node string) (authority, certificate []byte) {
	t.Helper()
	a, err := pki.NewAuthority("pool")
	check(t, err)
	certificate, err = a.Sign([]byte(i.request), pki.Identity{Role: pki.Agent, Name: node}, time.Hour)
	check(t, err)
	return a.Certificate, certificate
}

func TestIdentityTakesOnlyItsOwnCertificate(t *testing.T) {
	data := disk.NewMemory()
	first := openTestIdentity(t, data)
	i := openTestIdentity(t, data)
	if i.request != first.request {
		t.Error("the request changed in a restart")
	}
	authority, certificate := answer(t, i, "node")
	check(t, i.install(authority, certificate))

	_, foreign := answer(t, i, "node")
	check(t, i.install(authority, foreign))
	check(t, i.install(answer(t, i, "another-node")))
	check(t, i.install(answer(t, openTestIdentity(t, disk.NewMemory()), "node")))
	check(t, i.install(authority, nil))
	check(t, i.install(nil, certificate))
	if !presents(i.credentials, certificate) || !presents(openTestIdentity(t, data).credentials, certificate) {
		t.Error("the node's certificate is not in use, before and after a restart")
	}
}

func TestIdentityFileIsReplacedOnlyIfDamaged(t *testing.T) {
	data := disk.NewMemory()
	before := openTestIdentity(t, data)
	check(t, disk.WriteFile(data, identityFile, []byte("{")))
	if after := openTestIdentity(t, data); after.request == before.request || after.request != openTestIdentity(t, data).request {
		t.Error("a damaged file did not give way to one new key")
	}

	check(t, disk.WriteFile(data, identityFile, []byte(`{"format": 99}`)))
	if _, err := openIdentity(data, "node", new(pki.Credentials), slog.Default()); err == nil || !strings.Contains(err.Error(), "format 99") {
		t.Errorf("a newer file gave %v", err)
	}
}

type fullDisk struct{ disk.FS }

func (fullDisk) Create(string) (disk.File, error) { return nil, syscall.ENOSPC }

func TestIdentityIsUsedOnAFullDiskAndSavedLater(t *testing.T) {
	data := disk.NewMemory()
	i := openTestIdentity(t, fullDisk{data})
	authority, certificate := answer(t, i, "node")
	if err := i.install(authority, certificate); !errors.Is(err, syscall.ENOSPC) || !presents(i.credentials, certificate) {
		t.Errorf("want the certificate in use and word of the full disk, got %v", err)
	}
	i.data = data
	check(t, i.install(authority, certificate))
	if !presents(openTestIdentity(t, data).credentials, certificate) {
		t.Error("the certificate was not saved once there was room")
	}
}
