package bucket

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"path"
	"regexp"
	"strings"

	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// maxObjectBytes bounds what one call holds in memory, whatever a store claims or sends.
const maxObjectBytes = 256 << 20

var (
	errTooLarge = fmt.Errorf("the object is larger than %d MiB", maxObjectBytes>>20)
	regionName  = regexp.MustCompile(`^[A-Za-z0-9_-]{0,63}$`)
)

// Open returns the bucket at a location, without any I/O. credentials is asked before each request, so it should be quick.
// If it is nil, the process's own identity is used: the keys in its environment, or else those of its pod.
func Open(l Location, credentials func(context.Context) (Credentials, error)) (Bucket, error) {
	if err := l.Validate(); err != nil {
		return nil, err
	}
	if dir, ok := l.Folder(); ok {
		return folderBucket{dir}, nil
	}
	if credentials == nil {
		credentials = new(identity).credentials
	}
	return openS3(l, credentials)
}

// Folder returns the path of a file:// location.
func (l Location) Folder() (string, bool) {
	u, err := url.Parse(l.URL)
	if err != nil || u.Scheme != "file" {
		return "", false
	}
	return path.Clean(u.Path), true
}

// Validate says what is wrong with a location. Its errors quote no URL, in case that holds a secret.
func (l Location) Validate() error {
	u, err := parseURL("the object store's URL", l.URL)
	if err != nil {
		return err
	}
	switch u.Scheme {
	case "s3":
		return l.validateS3(u)
	case "file":
		if u.Host != "" || !path.IsAbs(u.Path) {
			return errors.New("the object store's URL must name an absolute path, after three slashes: file:///PATH")
		}
		if l.Endpoint != "" || l.Region != "" || l.CA != "" || l.Secret != "" {
			return errors.New("an object store in a folder has no endpoint, region, CA or credentials")
		}
		return nil
	}
	return errors.New("the object store's URL must be s3://BUCKET/PREFIX or file:///PATH")
}

func (l Location) validateS3(u *url.URL) error {
	if strings.Contains(u.Host, ":") || s3utils.CheckValidBucketName(u.Host) != nil {
		return errors.New("the object store's URL must have a bucket's name after s3://, of 3 to 63 letters, digits, dots and hyphens; a server's address goes in the endpoint")
	}
	if prefix := prefixOf(u); prefix != "" && checkFolder(prefix) != nil {
		return errors.New(`the prefix in the object store's URL must be UTF-8, with no part that is empty, "." or ".."`)
	}
	if !regionName.MatchString(l.Region) {
		return errors.New("the object store's region must be a name such as eu-west-1")
	}
	if l.CA != "" && !x509.NewCertPool().AppendCertsFromPEM([]byte(l.CA)) {
		return errors.New("the object store's CA holds no certificate in PEM")
	}
	if strings.Contains(l.CA, "PRIVATE KEY-----") {
		return errors.New("the object store's CA must hold only certificates, and has a private key")
	}
	if l.Endpoint == "" {
		return nil
	}
	endpoint, err := parseURL("the object store's endpoint", l.Endpoint)
	if err != nil {
		return err
	}
	if endpoint.Scheme != "http" && endpoint.Scheme != "https" || endpoint.Hostname() == "" || strings.Trim(endpoint.Path, "/") != "" {
		return errors.New("the object store's endpoint must be https://HOST[:PORT] or http://HOST[:PORT], with no path")
	}
	return nil
}

func parseURL(what, text string) (*url.URL, error) {
	u, err := url.Parse(text)
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s is not a valid URL", what)
	case u.User != nil:
		return nil, fmt.Errorf("%s must not hold a user or a password: credentials are given apart from it", what)
	case strings.ContainsAny(text, "?#"):
		return nil, fmt.Errorf("%s must have no query and no fragment", what)
	}
	return u, nil
}

// prefixOf returns what precedes each key: nothing, or a path that ends in a slash.
func prefixOf(u *url.URL) string {
	if prefix := strings.Trim(u.Path, "/"); prefix != "" {
		return prefix + "/"
	}
	return ""
}

func checkKey(key string) error {
	if !fs.ValidPath(key) || key == "." || strings.Contains("/"+key, "/"+temporaryPrefix) {
		return fmt.Errorf("%q is not a valid key", key)
	}
	return nil
}

// checkFolder also accepts the empty folder, which is the whole bucket.
func checkFolder(folder string) error {
	if key, ok := strings.CutSuffix(folder, "/"); folder != "" && (!ok || checkKey(key) != nil) {
		return fmt.Errorf("%q is not a valid folder", folder)
	}
	return nil
}

func checkRange(offset, length int64) error {
	if offset < 0 || length <= 0 || length > maxObjectBytes || offset+length < 0 {
		return fmt.Errorf("%d bytes from %d are not a valid range", length, offset)
	}
	return nil
}
