package control

import (
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
)

// credentialsPatience is how long a request to a bucket waits for the operator, as after the agent's start.
const credentialsPatience = 20 * time.Second

// Keyring holds, in memory only, the credentials that the operator has given an agent. All agents share one
// ServiceAccount, so a right to read a Secret would give the nodes of one repository the bucket of another.
// The zero value is empty and ready for use.
type Keyring struct {
	mu sync.Mutex
	// secret names the Secret of the pool's own bucket, and version its revision.
	secret, version string
	// byName holds its credentials, and those of each running adoption.
	byName  map[string]bucket.Credentials
	changed chan struct{} // nil unless somebody waits
}

// Open returns a bucket that uses the latest credentials of the location's Secret, or without one the process's identity.
func (k *Keyring) Open(location bucket.Location) (bucket.Bucket, error) {
	if location.Secret == "" {
		return bucket.Open(location, nil)
	}
	return bucket.Open(location, func(ctx context.Context) (bucket.Credentials, error) { return k.await(ctx, location.Secret) })
}

// Version identifies the credentials of the pool's own bucket. It is empty until there are any.
func (k *Keyring) Version() string {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.version
}

func (k *Keyring) await(ctx context.Context, name string) (bucket.Credentials, error) {
	ctx, cancel := context.WithTimeout(ctx, credentialsPatience)
	defer cancel()
	for {
		credentials, changed := k.find(name)
		if changed == nil {
			return credentials, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return bucket.Credentials{}, fmt.Errorf("the operator has not given this agent the credentials of Secret %s", name)
		}
	}
}

// find returns either the credentials, or a channel that is closed when they may have come.
func (k *Keyring) find(name string) (bucket.Credentials, <-chan struct{}) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if credentials, found := k.byName[name]; found {
		return credentials, nil
	}
	if k.changed == nil {
		k.changed = make(chan struct{})
	}
	return bucket.Credentials{}, k.changed
}

// set replaces the credentials of the pool's own bucket.
func (k *Keyring) set(secret, version string, credentials bucket.Credentials) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.byName, k.secret)
	k.secret, k.version = secret, version
	k.add(secret, credentials)
}

// borrow keeps credentials under a name that no Secret can have, until forget is called.
func (k *Keyring) borrow(credentials bucket.Credentials) (name string, forget func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	name = "adoption/" + rand.Text()
	k.add(name, credentials)
	return name, func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		delete(k.byName, name)
	}
}

func (k *Keyring) add(name string, credentials bucket.Credentials) {
	if k.byName == nil {
		k.byName = map[string]bucket.Credentials{}
	}
	k.byName[name] = credentials
	if k.changed != nil {
		close(k.changed)
		k.changed = nil
	}
}
