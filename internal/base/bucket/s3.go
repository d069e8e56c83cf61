package bucket

import (
	"cmp"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

const (
	amazonEndpoint = "https://s3.amazonaws.com"
	// idleConnections is enough for a node's reads at once, each of which would otherwise pay for a TLS handshake.
	idleConnections = 128
	// pageReads bounds how often one page of a list is read before two answers agree.
	pageReads = 12
)

// s3Bucket speaks S3 through minio-go. Each object is one PUT, so no multipart upload can be left unfinished.
type s3Bucket struct {
	name, prefix string
	endpoint     *url.URL
	transport    http.RoundTripper
	credentials  func(context.Context) (Credentials, error)
	// region is the location's, until the server names another.
	region atomic.Pointer[string]
	timing timing
}

func openS3(l Location, credentials func(context.Context) (Credentials, error)) (*s3Bucket, error) {
	u, err := url.Parse(l.URL)
	if err != nil {
		return nil, err
	}
	endpoint, err := url.Parse(cmp.Or(l.Endpoint, amazonEndpoint))
	if err != nil {
		return nil, err
	}
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment, DisableCompression: true, TLSHandshakeTimeout: 30 * time.Second,
		MaxIdleConnsPerHost: idleConnections, IdleConnTimeout: 15 * time.Second,
	}
	if l.CA != "" {
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		transport.TLSClientConfig.RootCAs.AppendCertsFromPEM([]byte(l.CA))
	}
	b := &s3Bucket{
		name: u.Host, prefix: prefixOf(u), endpoint: endpoint,
		transport: transport, credentials: credentials, timing: defaultTiming,
	}
	b.region.Store(new(cmp.Or(l.Region, s3utils.GetRegionFromURL(*endpoint), "us-east-1")))
	return b, nil
}

func (b *s3Bucket) Get(ctx context.Context, key string) (data []byte, err error) {
	if err := checkKey(key); err != nil {
		return nil, err
	}
	err = b.call(ctx, "reading", key, b.timing.read, func(a *attempt) error {
		body, info, _, err := a.client.GetObject(a.ctx, b.name, b.prefix+key, minio.GetObjectOptions{})
		if err != nil {
			return err
		}
		defer body.Close()
		switch {
		case info.Size > maxObjectBytes:
			return permanent{errTooLarge}
		case info.Size >= 0:
			data, err = readExactly(body, info.Size)
		default:
			data, err = io.ReadAll(body) // which the attempt bounds
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return data, nil
}

func (b *s3Bucket) GetRange(ctx context.Context, key string, offset, length int64) (data []byte, err error) {
	var options minio.GetObjectOptions
	if err := cmp.Or(checkKey(key), checkRange(offset, length), options.SetRange(offset, offset+length-1)); err != nil {
		return nil, err
	}
	err = b.call(ctx, "reading", key, b.timing.read, func(a *attempt) error {
		body, info, header, err := a.client.GetObject(a.ctx, b.name, b.prefix+key, options)
		if err != nil {
			return err
		}
		defer body.Close()
		// A server that ignores Range sends the whole object.
		first, last := int64(0), info.Size-1
		if sent := header.Get("Content-Range"); sent != "" || a.status != http.StatusOK {
			if _, err := fmt.Sscanf(sent, "bytes %d-%d/", &first, &last); err != nil || first != offset {
				return errors.New("the server sent another range than was asked for")
			}
		}
		if info.Size >= 0 && last < offset+length-1 {
			return permanent{io.ErrUnexpectedEOF}
		}
		if _, err := io.CopyN(io.Discard, body, offset-first); err != nil {
			return err
		}
		data, err = readExactly(body, length)
		return err
	})
	if err != nil {
		return nil, err
	}
	return data, nil
}

func readExactly(body io.Reader, length int64) ([]byte, error) {
	data := make([]byte, length)
	_, err := io.ReadFull(body, data)
	return data, err
}

// Put sends two checksums, since some servers check only one. With them a server refuses a body that was cut or changed.
func (b *s3Bucket) Put(ctx context.Context, key string, data []byte) error {
	if err := checkKey(key); err != nil {
		return err
	}
	md5Sum, sha256Sum := md5.Sum(data), sha256.Sum256(data)
	return b.call(ctx, "writing", key, b.timing.other, func(a *attempt) error {
		body := &upload{attempt: a, rest: data, storing: time.Duration(len(data)>>20) * b.timing.perMiB}
		defer body.release()
		_, err := a.client.PutObject(a.ctx, b.name, b.prefix+key, body, int64(len(data)),
			base64.StdEncoding.EncodeToString(md5Sum[:]), hex.EncodeToString(sha256Sum[:]),
			minio.PutObjectOptions{DisableContentSha256: true}) // which only turns off the signing of each 64 KiB
		return err
	})
}

func (b *s3Bucket) Delete(ctx context.Context, key string) error {
	if err := checkKey(key); err != nil {
		return err
	}
	err := b.call(ctx, "deleting", key, b.timing.other, func(a *attempt) error {
		return a.client.RemoveObject(a.ctx, b.name, b.prefix+key, minio.RemoveObjectOptions{})
	})
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

// page is one answer to a list. next is empty on the last.
type page struct {
	objects []Object
	next    string
}

func (p *page) agrees(other *page) bool {
	return p != nil && other != nil && (p.next == "") == (other.next == "") && slices.EqualFunc(p.objects, other.objects,
		func(a, b Object) bool { return a.Key == b.Key && a.Size == b.Size && a.Modified.Equal(b.Modified) })
}

// List reads each page until two answers agree. S3 gives a list no checksum, and what is missing from a list may be taken
// for garbage. Continuation tokens cannot be compared, so each of the two answers leads to one reading of the next page.
func (b *s3Bucket) List(ctx context.Context, folder string) ([]Object, error) {
	if err := checkFolder(folder); err != nil {
		return nil, err
	}
	var list []Object
	var tokens [2]string
	for seen := map[string]bool{}; !seen[tokens[0]]; {
		seen[tokens[0]] = true
		var pages [2]*page
		for read := 0; !pages[0].agrees(pages[1]); read++ {
			if read == pageReads {
				return nil, b.describe("listing", folder, fmt.Errorf("the list differed in each of %d readings", pageReads))
			}
			var err error
			if pages[read%2], err = b.readPage(ctx, folder, tokens[read%2]); err != nil {
				return nil, err
			}
		}
		list, tokens = append(list, pages[0].objects...), [2]string{pages[0].next, pages[1].next}
		if tokens[0] == "" {
			return sorted(list), nil
		}
	}
	return nil, b.describe("listing", folder, errors.New("the server's pages go round in a circle"))
}

func (b *s3Bucket) readPage(ctx context.Context, folder, token string) (p *page, err error) {
	err = b.call(ctx, "listing", folder, b.timing.other, func(a *attempt) error {
		result, err := a.client.ListObjectsV2(b.name, b.prefix+folder, "", token, "", 0)
		if err != nil {
			return err
		}
		if result.Name != b.name { // any XML at all would pass for an empty list
			return errors.New("the answer is not a list of this bucket")
		}
		p = &page{}
		if result.IsTruncated {
			p.next = result.NextContinuationToken // minio-go has checked that there is one
		}
		for _, object := range result.Contents {
			if !strings.HasPrefix(object.Key, b.prefix+folder) {
				return errors.New("the list has a key from outside the folder")
			}
			if !strings.HasSuffix(object.Key, "/") { // consoles make such objects to show folders
				p.objects = append(p.objects, Object{Key: object.Key[len(b.prefix):], Size: object.Size, Modified: object.LastModified})
			}
		}
		return nil
	})
	return p, err
}
