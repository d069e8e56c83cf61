package kubesync

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"

	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/pkg/disk"
)

const (
	identityDir  = "tls"
	identityFile = identityDir + "/identity.json"
)

// storedIdentity is the record in identityFile. It is one file, so that no crash can part a key from its certificate.
// Authority and Certificate are empty until the operator has answered Request.
type storedIdentity struct {
	pki.Bundle
	// Request is kept because making it again would give other bytes, and so a needless write of the StorageNode.
	Request []byte `json:"request"`
}

// identity is the node's key, which never leaves it, and its certificate. Only followState changes it.
type identity struct {
	data        disk.FS
	holder      pki.Identity
	credentials *pki.Credentials
	request     string
	bundle      pki.Bundle
	saved       bool
}

// openIdentity loads the identity, or makes one in place of a missing or damaged file: that costs only a new
// certificate. A full disk does not stop the agent, since the next install saves everything.
func openIdentity(data disk.FS, node string, credentials *pki.Credentials, log *slog.Logger) (*identity, error) {
	var stored storedIdentity
	err := record.Read(data, identityFile, &stored)
	saved := err == nil
	if errors.Is(err, record.ErrDamaged) {
		log.Warn("Making a new key for the node", "error", err)
	}
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, record.ErrDamaged):
		if stored.Key, err = pki.NewKey(); err == nil {
			stored.Request, err = pki.NewRequest(stored.Key)
		}
	case err == nil && len(stored.Certificate) > 0:
		err = credentials.Set(stored.Bundle)
	}
	if err != nil {
		return nil, fmt.Errorf("the node's key and certificate: %w", err)
	}

	i := &identity{
		data: data, holder: pki.Identity{Role: pki.Agent, Name: node}, credentials: credentials,
		request: string(stored.Request), bundle: stored.Bundle, saved: saved,
	}
	if err := i.save(); err != nil {
		log.Warn("The node's key is only in memory", "error", err)
	}
	return i, nil
}

// install takes up a certificate if it is the authority's answer to this node's request. Any other is passed over,
// and the one in use stays: a StorageNode holds the answer to an earlier key, or from an earlier repository, until the
// operator has caught up.
func (i *identity) install(authority, certificate []byte) error {
	known := bytes.Equal(authority, i.bundle.Authority) && bytes.Equal(certificate, i.bundle.Certificate)
	if !known && i.answers(authority, certificate) {
		bundle := pki.Bundle{Authority: authority, Certificate: certificate, Key: i.bundle.Key}
		if err := i.credentials.Set(bundle); err != nil {
			return err
		}
		i.bundle, i.saved = bundle, false
	}
	return i.save()
}

func (i *identity) answers(authority, certificate []byte) bool {
	_, err := pki.Authority{Certificate: authority}.RenewAt(certificate, []byte(i.request), i.holder)
	return err == nil
}

func (i *identity) save() error {
	if i.saved {
		return nil
	}
	err := i.data.MkdirAll(identityDir)
	if err == nil {
		err = record.Write(i.data, identityFile, storedIdentity{Bundle: i.bundle, Request: []byte(i.request)})
	}
	if err != nil {
		return fmt.Errorf("saving the node's key and certificate: %w", err)
	}
	i.saved = true
	return nil
}
