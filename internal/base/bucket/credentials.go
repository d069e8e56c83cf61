package bucket

import (
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
	"golang.org/x/sync/singleflight"
)

const (
	// A pod's credentials are renewed halfway through their life, and a renewal that fails is tried again after renewalPause.
	renewalPause   = 10 * time.Second
	renewalTimeout = 10 * time.Second
)

// Credentials sign requests to S3.
type Credentials struct{ AccessKeyID, SecretAccessKey, SessionToken string }

// String keeps credentials out of whatever prints them by mistake.
func (Credentials) String() string { return "[credentials]" }

// redact returns an error whose text has none of the credentials.
func (c Credentials) redact(err error) error {
	text := err.Error()
	for _, secret := range []string{c.SessionToken, c.SecretAccessKey, c.AccessKeyID} {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "[redacted]")
		}
	}
	if text == err.Error() {
		return err
	}
	return errors.New(text)
}

// identity finds the process's own credentials where its environment says: keys, a web identity (IRSA), or a container
// credentials endpoint (EKS Pod Identity). It never asks the node's metadata service, whose role is not the pod's.
type identity struct {
	lease   atomic.Pointer[lease]
	renewal singleflight.Group
}

type lease struct {
	keys            Credentials
	renewAt, expiry time.Time
}

func (i *identity) credentials(ctx context.Context) (Credentials, error) {
	keys := Credentials{os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"), os.Getenv("AWS_SESSION_TOKEN")}
	if keys.AccessKeyID != "" || keys.SecretAccessKey != "" {
		return keys, nil
	}
	held := i.lease.Load()
	if held != nil && time.Now().Before(held.renewAt) {
		return held.keys, nil
	}
	renewed := i.renewal.DoChan("", func() (any, error) { return nil, i.renew(context.WithoutCancel(ctx)) })
	if held != nil && time.Now().Before(held.expiry) {
		return held.keys, nil
	}
	select {
	case <-ctx.Done():
		return Credentials{}, ctx.Err()
	case result := <-renewed:
		if result.Err != nil {
			return Credentials{}, result.Err
		}
		return i.lease.Load().keys, nil
	}
}

func (i *identity) renew(ctx context.Context) error {
	fresh, err := fetchLease(ctx)
	if err == nil {
		i.lease.Store(fresh)
	} else if held := i.lease.Load(); held != nil && time.Until(held.expiry) > renewalPause {
		i.lease.Store(&lease{held.keys, time.Now().Add(renewalPause), held.expiry})
	}
	return err
}

// issuer returns where the pod's credentials come from, and how to get there. minio-go is always given that address, since
// its default is the metadata service.
func issuer() (string, *http.Transport, error) {
	transport := &http.Transport{DisableKeepAlives: true}
	relative, full := os.Getenv("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"), os.Getenv("AWS_CONTAINER_CREDENTIALS_FULL_URI")
	switch {
	case os.Getenv("AWS_WEB_IDENTITY_TOKEN_FILE") != "":
		transport.Proxy = http.ProxyFromEnvironment
		return cmp.Or(os.Getenv("AWS_ENDPOINT_URL_STS"), amazonSTS(cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")))), transport, nil
	case relative != "":
		return credentials.DefaultECSRoleEndpoint + "/" + strings.TrimPrefix(relative, "/"), transport, nil
	case full != "":
		return full, transport, nil
	}
	return "", nil, errors.New("there are no credentials: the environment has neither AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY nor a pod's identity")
}

func amazonSTS(region string) string {
	switch {
	case region == "":
		return credentials.DefaultSTSRoleEndpoint
	case strings.HasPrefix(region, "cn-"):
		return "https://sts." + region + ".amazonaws.com.cn"
	}
	return "https://sts." + region + ".amazonaws.com"
}

func fetchLease(ctx context.Context) (*lease, error) {
	endpoint, transport, err := issuer()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, renewalTimeout)
	defer cancel()
	provider := credentials.IAM{Endpoint: endpoint, Client: &http.Client{Transport: issuerTransport{transport}}}
	value, err := provider.RetrieveWithCredContext(&credentials.CredContext{Context: ctx})
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return nil, fmt.Errorf("getting the pod's credentials: %w", failure.Err)
	}
	if _, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("getting the pod's credentials: %w", err)
	}
	if err != nil || value.AccessKeyID == "" || value.SecretAccessKey == "" { // a parser's error may quote the answer
		return nil, errors.New("getting the pod's credentials: its token cannot be read, or the answer holds no credentials")
	}
	return &lease{
		keys:    Credentials{value.AccessKeyID, value.SecretAccessKey, value.SessionToken},
		renewAt: time.Now().Add(max(0, time.Until(value.Expiration)/2)), expiry: value.Expiration,
	}, nil
}

// issuerTransport turns each answer but 200 into an error, so that no redirect is followed and no refusal, which may echo
// the token, is quoted.
type issuerTransport struct{ next http.RoundTripper }

func (t issuerTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := t.next.RoundTrip(request)
	if err != nil || response.StatusCode == http.StatusOK {
		return response, err
	}
	defer response.Body.Close()
	var refusal struct {
		Code string `xml:"Error>Code"`
	}
	answer := http.StatusText(response.StatusCode)
	if xml.NewDecoder(io.LimitReader(response.Body, 1<<16)).Decode(&refusal) == nil && errorCode.MatchString(refusal.Code) {
		answer = refusal.Code
	}
	return nil, fmt.Errorf("%s answered %d %s", request.URL.Host, response.StatusCode, answer)
}
