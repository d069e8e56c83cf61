// Package pki issues and checks the certificates of a pool. Each pool has an authority of its own, so a certificate
// is good in one pool only. Peers are recognised by the identity in their certificate, never by their address.
// Keys, requests and certificates are passed around as PEM.
package pki

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"time"
)

const (
	authorityLifetime = 20 * 365 * 24 * time.Hour
	// clockSkew is how far behind the issuer's clock a node's may be.
	clockSkew = 5 * time.Minute
)

// Authority issues a pool's certificates.
type Authority struct {
	Certificate, Key []byte
}

// NewAuthority makes an authority for the pool.
func NewAuthority(poolID string) (Authority, error) {
	keyPEM, err := NewKey()
	if err != nil {
		return Authority{}, err
	}
	key, err := parseKey(keyPEM)
	if err != nil {
		return Authority{}, err
	}
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "Paceline pool " + poolID},
		KeyUsage:              x509.KeyUsageCertSign,
		IsCA:                  true,
		BasicConstraintsValid: true,
		MaxPathLenZero:        true,
	}
	certificate, err := sign(template, authorityLifetime, key.Public(), template, key)
	return Authority{Certificate: certificate, Key: keyPEM}, err
}

// Sign answers a request made by NewRequest. Only the request's key is used: the caller decides who the holder is.
func (a Authority) Sign(request []byte, holder Identity, lifetime time.Duration) ([]byte, error) {
	public, err := requestKey(request)
	if err != nil {
		return nil, err
	}
	parent, err := parseCertificate(a.Certificate)
	if err != nil {
		return nil, fmt.Errorf("the pool's authority: %w", err)
	}
	key, err := parseKey(a.Key)
	if err != nil {
		return nil, fmt.Errorf("the pool's authority: %w", err)
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: string(holder.Role)},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	template.URIs = append(template.URIs, holder.uri())
	if holder.Role == Agent {
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	}
	return sign(template, lifetime, public, parent, key)
}

// Issue makes a key and a certificate for a holder that cannot make its own key.
func (a Authority) Issue(holder Identity, lifetime time.Duration) (Bundle, error) {
	key, err := NewKey()
	if err != nil {
		return Bundle{}, err
	}
	request, err := NewRequest(key)
	if err != nil {
		return Bundle{}, err
	}
	certificate, err := a.Sign(request, holder, lifetime)
	return Bundle{Authority: a.Certificate, Certificate: certificate, Key: key}, err
}

// RenewAt returns when a certificate should be replaced, which is half-way through its life. It returns an error
// if the certificate is not this authority's answer to the request, for that holder.
func (a Authority) RenewAt(certificate, request []byte, holder Identity) (time.Time, error) {
	leaf, err := parseCertificate(certificate)
	if err != nil {
		return time.Time{}, err
	}
	parent, err := parseCertificate(a.Certificate)
	if err != nil {
		return time.Time{}, err
	}
	if err := leaf.CheckSignatureFrom(parent); err != nil {
		return time.Time{}, fmt.Errorf("the certificate is another authority's: %w", err)
	}
	public, err := requestKey(request)
	if err != nil {
		return time.Time{}, err
	}
	if identity, err := IdentityOf(leaf); err != nil || identity != holder || !public.Equal(leaf.PublicKey) {
		return time.Time{}, errors.New("the certificate is for another key or holder")
	}
	issued := leaf.NotBefore.Add(clockSkew)
	return issued.Add(leaf.NotAfter.Sub(issued) / 2), nil
}

func sign(template *x509.Certificate, lifetime time.Duration, public crypto.PublicKey, parent *x509.Certificate, key crypto.Signer) ([]byte, error) {
	now := time.Now()
	template.NotBefore, template.NotAfter = now.Add(-clockSkew), now.Add(lifetime)
	der, err := x509.CreateCertificate(rand.Reader, template, parent, public, key)
	if err != nil {
		return nil, fmt.Errorf("signing a certificate: %w", err)
	}
	return encode(certificateBlock, der), nil
}
