package pki

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"sync/atomic"
)

// Bundle is what one party needs for mutual TLS.
type Bundle struct {
	// Authority holds the certificates of one or more authorities to trust.
	Authority   []byte `json:"authority"`
	Certificate []byte `json:"certificate"`
	Key         []byte `json:"key"`
}

// Credentials holds a party's current bundle. Each handshake uses the latest, so rotation breaks no connection.
// The zero value refuses every handshake until Set is called.
type Credentials struct {
	current atomic.Pointer[parsedBundle]
}

type parsedBundle struct {
	roots *x509.CertPool
	own   tls.Certificate
}

var errNoCertificate = errors.New("no certificate has been issued yet")

// Set replaces the bundle. After an error the one before stays in use.
func (c *Credentials) Set(bundle Bundle) error {
	own, err := tls.X509KeyPair(bundle.Certificate, bundle.Key)
	if err != nil {
		return fmt.Errorf("loading the certificate and its key: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(bundle.Authority) {
		return errors.New("the pool's authority holds no certificate")
	}
	c.current.Store(&parsedBundle{roots: roots, own: own})
	return nil
}

// ServerConfig accepts clients that hold a certificate of the pool.
func (c *Credentials) ServerConfig() *tls.Config {
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		SessionTicketsDisabled: true,
		ClientAuth:             tls.RequireAnyClientCert, // verified below, against the current roots
		GetCertificate:         func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.certificate() },
		VerifyConnection: func(state tls.ConnectionState) error {
			_, err := c.verify(state, x509.ExtKeyUsageClientAuth)
			return err
		},
	}
}

// ClientConfig accepts the agent of the named node, or any agent of the pool if node is empty.
func (c *Credentials) ClientConfig(node string) *tls.Config {
	return &tls.Config{
		MinVersion:           tls.VersionTLS13,
		InsecureSkipVerify:   true, // verified below, by identity in place of host name
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return c.certificate() },
		VerifyConnection: func(state tls.ConnectionState) error {
			server, err := c.verify(state, x509.ExtKeyUsageServerAuth)
			if err == nil && (server.Role != Agent || node != "" && server.Name != node) {
				return fmt.Errorf("reached %s in place of agent %s", server, node)
			}
			return err
		},
	}
}

func (c *Credentials) certificate() (*tls.Certificate, error) {
	bundle := c.current.Load()
	if bundle == nil {
		return nil, errNoCertificate
	}
	return &bundle.own, nil
}

func (c *Credentials) verify(state tls.ConnectionState, usage x509.ExtKeyUsage) (Identity, error) {
	bundle := c.current.Load()
	if bundle == nil {
		return Identity{}, errNoCertificate
	}
	if len(state.PeerCertificates) == 0 {
		return Identity{}, errors.New("the peer sent no certificate")
	}
	leaf := state.PeerCertificates[0]
	if _, err := leaf.Verify(x509.VerifyOptions{Roots: bundle.roots, KeyUsages: []x509.ExtKeyUsage{usage}}); err != nil {
		return Identity{}, err
	}
	return IdentityOf(leaf)
}
