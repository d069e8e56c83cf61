package pki

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"testing"
	"time"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func credentials(t *testing.T, bundle Bundle) *Credentials {
	t.Helper()
	var c Credentials
	if err := c.Set(bundle); err != nil {
		t.Fatal(err)
	}
	return &c
}

// handshake returns what either side objects to.
func handshake(t *testing.T, client, server *tls.Config) error {
	t.Helper()
	listener := must(tls.Listen("tcp", "127.0.0.1:0", server))
	defer listener.Close()
	served := make(chan error)
	go func() {
		conn := must(listener.Accept())
		defer conn.Close()
		_, err := io.Copy(io.Discard, conn)
		served <- err
	}()
	conn := tls.Client(must(net.Dial("tcp", listener.Addr().String())), client)
	err := conn.HandshakeContext(t.Context())
	_ = conn.Close()
	return errors.Join(err, <-served)
}

func TestHandshakes(t *testing.T) {
	ours, theirs := must(NewAuthority("ours")), must(NewAuthority("theirs"))
	issue := func(authority Authority, role Role, name string, lifetime time.Duration) *Credentials {
		bundle := must(authority.Issue(Identity{role, name}, lifetime))
		bundle.Authority = ours.Certificate
		return credentials(t, bundle)
	}
	a, b, importer := issue(ours, Agent, "a", time.Hour), issue(ours, Agent, "b", time.Hour), issue(ours, Importer, "b", time.Hour)
	anonymous := a.ClientConfig("b")
	anonymous.GetClientCertificate = nil

	for name, test := range map[string]struct {
		client *tls.Config
		server *Credentials
		ok     bool
	}{
		"agent to agent":        {a.ClientConfig("b"), b, true},
		"importer to any agent": {importer.ClientConfig(""), b, true},
		"wrong node":            {a.ClientConfig("c"), b, false},
		"importer as server":    {a.ClientConfig("b"), importer, false},
		"no certificate":        {anonymous, b, false},
		"client of other pool":  {issue(theirs, Agent, "a", time.Hour).ClientConfig("b"), b, false},
		"server of other pool":  {a.ClientConfig("b"), issue(theirs, Agent, "b", time.Hour), false},
		"expired client":        {issue(ours, Agent, "a", -time.Minute).ClientConfig("b"), b, false},
		"server not yet issued": {a.ClientConfig("b"), &Credentials{}, false},
	} {
		if err := handshake(t, test.client, test.server.ServerConfig()); (err == nil) != test.ok {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestRenewAt(t *testing.T) {
	authority, holder := must(NewAuthority("pool")), Identity{Agent, "a"}
	request := must(NewRequest(must(NewKey())))
	certificate := must(authority.Sign(request, holder, 10*time.Hour))
	if in := time.Until(must(authority.RenewAt(certificate, request, holder))); in.Round(time.Hour) != 5*time.Hour {
		t.Errorf("a certificate for ten hours is renewed in %v", in)
	}
	for name, err := range map[string]error{
		"holder":    second(authority.RenewAt(certificate, request, Identity{Agent, "b"})),
		"key":       second(authority.RenewAt(certificate, must(NewRequest(must(NewKey()))), holder)),
		"authority": second(must(NewAuthority("pool")).RenewAt(certificate, request, holder)),
	} {
		if err == nil {
			t.Errorf("the certificate passes for that of another %s", name)
		}
	}
}

func second(_ time.Time, err error) error { return err }
