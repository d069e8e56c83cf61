package doctor

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool/archive"
)

const (
	// probeFolder is no pool's, since a pool's ID has no dot.
	probeFolder = "doctor.probes/"
	// bucketPatience bounds all of one bucket's checks, and then the deletion of the probe.
	bucketPatience = 45 * time.Second
)

// BucketProbe says which bucket to check. In a cluster it travels as JSON, on standard input, to a process in an agent's pod.
type BucketProbe struct {
	Location bucket.Location `json:"location"`
	// Keys is nil for the identity of the process that makes the checks.
	Keys *Keys `json:"keys,omitempty"`
	// ReadOnly is for the bucket of another pool, to which nothing is written.
	ReadOnly bool `json:"readOnly,omitempty"`
	// PoolID, unless it is empty, names a pool that the bucket should have.
	PoolID string `json:"poolID,omitempty"`
}

// Keys are a bucket's credentials.
type Keys bucket.Credentials

// Check lists the bucket, and then puts, reads, lists and deletes a small object. It stops where the rest would fail too.
func (p BucketProbe) Check(ctx context.Context) []Check {
	var credentials func(context.Context) (bucket.Credentials, error)
	if p.Keys != nil {
		credentials = func(context.Context) (bucket.Credentials, error) { return bucket.Credentials(*p.Keys), nil }
	}
	b, err := bucket.Open(p.Location, credentials)
	if err != nil {
		return []Check{{Name: "bucket", Result: Failed, Found: err.Error(), Mend: "Correct the object store's settings"}}
	}
	ctx, cancel := context.WithTimeout(ctx, bucketPatience)
	defer cancel()
	if _, err := b.List(ctx, probeFolder); err != nil && (!p.ReadOnly || !denied(err)) { // a reader may be confined to its pool
		return []Check{bucketFailure("bucket", "s3:ListBucket", err)}
	}
	checks := []Check{p.transport(), p.pools(ctx, b)}
	if p.ReadOnly {
		return checks
	}
	return append(checks, probeObject(ctx, b))
}

func (p BucketProbe) transport() Check {
	if strings.HasPrefix(p.Location.Endpoint, "http://") {
		return Check{
			Name: "bucket", Result: Warning, Found: p.Location.URL + " answers, without TLS",
			Mend: "Use an https:// endpoint, unless the network is trusted with the images",
		}
	}
	return pass("bucket", "%s answers", p.Location.URL)
}

func (p BucketProbe) pools(ctx context.Context, b bucket.Bucket) Check {
	const name = "bucket's pools"
	pools, err := archive.Pools(ctx, b)
	if err != nil {
		return bucketFailure(name, "s3:ListBucket and s3:GetObject", err)
	}
	var ids []string
	for _, found := range pools {
		ids = append(ids, found.ID)
	}
	found := "It has no pool"
	if len(ids) > 0 {
		found = "It has " + strings.Join(ids, ", ")
	}
	switch {
	case p.PoolID != "" && !slices.Contains(ids, p.PoolID):
		return Check{Name: name, Result: Warning, Found: found + ", and not " + p.PoolID, Mend: "Check poolID, and the prefix in the URL"}
	case p.ReadOnly && len(ids) == 0:
		return Check{Name: name, Result: Warning, Found: found, Mend: "Check the prefix in the URL"}
	}
	return pass(name, "%s", found)
}

func probeObject(ctx context.Context, b bucket.Bucket) Check {
	const name = "bucket's rights"
	key, data := probeFolder+rand.Text(), []byte(rand.Text())
	if err := b.Put(ctx, key, data); err != nil {
		return bucketFailure(name, "s3:PutObject", err)
	}
	right, err := readProbe(ctx, b, key, data)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), bucketPatience)
	defer cancel()
	undeleted := b.Delete(ctx, key)
	switch {
	case err != nil:
		return bucketFailure(name, right, err)
	case undeleted != nil:
		return bucketFailure(name, "s3:DeleteObject", undeleted)
	}
	if _, err := b.Get(ctx, key); err == nil {
		return Check{Name: name, Result: Failed, Found: "An object can still be read after its deletion", Mend: mendConsistency}
	} else if !errors.Is(err, bucket.ErrNotFound) {
		return bucketFailure(name, "s3:ListBucket", err)
	}
	return pass(name, "An object was put, read by range, listed and deleted")
}

const mendConsistency = "Paceline needs a store that serves ranges, and whose reads and lists show each write at once. Check for a cache in front of it"

var errInconsistent = errors.New("an object that was just put")

// readProbe returns a failure with the right that the failed request needs.
func readProbe(ctx context.Context, b bucket.Bucket, key string, data []byte) (right string, _ error) {
	const offset, length = 3, 11
	if part, err := b.GetRange(ctx, key, offset, length); err != nil {
		return "s3:GetObject", err
	} else if !bytes.Equal(part, data[offset:][:length]) {
		return "", fmt.Errorf("%w has other bytes in a range", errInconsistent)
	}
	objects, err := b.List(ctx, probeFolder)
	if err == nil && !slices.ContainsFunc(objects, func(o bucket.Object) bool { return o.Key == key }) {
		err = fmt.Errorf("%w is not listed", errInconsistent)
	}
	return "s3:ListBucket", err
}

func denied(err error) bool { return strings.Contains(err.Error(), "AccessDenied") }

// bucketFailure says how to mend the failure of a request that needs the given right.
func bucketFailure(name, right string, err error) Check {
	c := Check{Name: name, Result: Failed, Found: err.Error(), Mend: "Check the URL, the endpoint, the region and the credentials"}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, unreachable := errors.AsType[*net.OpError](err)
	switch {
	case untrusted:
		c.Mend = "Give the authority of the server's certificate as the object store's CA, and use a host name that the certificate has"
	case denied(err):
		c.Mend = "Grant " + right + " on the bucket and its prefix"
	case errors.Is(err, errInconsistent):
		c.Mend = mendConsistency
	case unreachable || errors.Is(err, context.DeadlineExceeded) || strings.Contains(err.Error(), "stalled"):
		c.Mend = "Check the endpoint, DNS, and any NetworkPolicy or firewall on the way"
	}
	return c
}
