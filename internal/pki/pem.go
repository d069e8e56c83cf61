package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
)

const (
	certificateBlock = "CERTIFICATE"
	requestBlock     = "CERTIFICATE REQUEST"
	keyBlock         = "EC PRIVATE KEY"
)

// NewKey makes a private key.
func NewKey() ([]byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalECPrivateKey(key)
	return encode(keyBlock, der), err
}

// NewRequest makes a request for a certificate, so that the key need not leave its node. Signatures are random: two
// requests for one key differ.
func NewRequest(keyPEM []byte) ([]byte, error) {
	key, err := parseKey(keyPEM)
	if err != nil {
		return nil, err
	}
	der, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, key)
	return encode(requestBlock, der), err
}

func requestKey(requestPEM []byte) (*ecdsa.PublicKey, error) {
	request, err := decode(requestPEM, requestBlock, x509.ParseCertificateRequest)
	if err != nil {
		return nil, err
	}
	if err := request.CheckSignature(); err != nil {
		return nil, fmt.Errorf("the certificate request: %w", err)
	}
	key, ok := request.PublicKey.(*ecdsa.PublicKey)
	if !ok {
		return nil, errors.New("the certificate request is not for an ECDSA key")
	}
	return key, nil
}

func parseKey(text []byte) (*ecdsa.PrivateKey, error) {
	return decode(text, keyBlock, x509.ParseECPrivateKey)
}

func parseCertificate(text []byte) (*x509.Certificate, error) {
	return decode(text, certificateBlock, x509.ParseCertificate)
}

func encode(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}

func decode[T any](text []byte, kind string, parse func([]byte) (*T, error)) (*T, error) {
	block, _ := pem.Decode(text)
	if block == nil || block.Type != kind {
		return nil, fmt.Errorf("found no PEM block of type %s", kind)
	}
	return parse(block.Bytes)
}
