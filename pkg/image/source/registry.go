package source

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net/http"
	"net/netip"
	"runtime"
	"strings"
	"sync/atomic"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/remote/transport"

	"github.com/paceline-io/paceline/pkg/image/source/internal/netguard"
)

func openRegistry(ctx context.Context, reference string, o Options) (*Source, error) {
	var options []name.Option
	if o.PlainHTTP {
		options = append(options, name.Insecure)
	}
	ref, err := name.ParseReference(reference, options...)
	if err != nil {
		// The parser's message quotes the reference, into which someone may have put a password.
		return nil, fault(InvalidSource, "the image reference is malformed; write REGISTRY/REPOSITORY:TAG or REGISTRY/REPOSITORY@DIGEST")
	}
	return open(ctx, ref.Name(), nil, o, func(s *Source, around packaging) error {
		client, found, err := findOffer(ctx, ref, o)
		if err != nil {
			return err
		}
		return s.openOffer(ctx, client, found, around.member)
	})
}

// openOffer opens the disk of the artifacts if they have one, and else that of the first container image that has. A
// containerDisk that is listed first goes before them, unless one is marked as the disk for QEMU.
func (s *Source) openOffer(ctx context.Context, client *http.Client, found offer, wanted string) error {
	files := found.files
	if wanted == "" && len(found.forQEMU) > 0 {
		files = found.forQEMU
	}
	if wanted == "" && found.imageFirst && len(files) > 0 && len(found.forQEMU) == 0 {
		err := newContainerImage(s, client, "").openDiskFolder(ctx, found.images[0])
		if refusal, ok := errors.AsType[*Error](err); s.chosen || !ok || refusal.Reason != UnsupportedFormat {
			return err
		}
	}
	settled := func(err error) bool { return s.chosen || !errors.Is(err, errNoDisk) }
	var err error = fault(UnsupportedFormat, "%w, and no other file", errNoDisk)
	if len(files) > 0 {
		err = s.openArtifact(ctx, client, files, wanted, len(found.images) > 0)
	}
	for _, layers := range found.images {
		if settled(err) {
			return err
		}
		err = s.openImage(ctx, client, layers, wanted)
	}
	if !settled(err) && len(files) > 0 && len(found.images) > 0 {
		return s.openArtifact(ctx, client, files, wanted, false)
	}
	return err
}

// findOffer returns what a reference has for the architecture, and a client that may fetch it.
func findOffer(ctx context.Context, ref name.Reference, o Options) (*http.Client, offer, error) {
	base, err := newTransport(o)
	if err != nil {
		return nil, offer{}, err
	}
	repository := ref.Context()
	login, err := o.Credentials.forRegistry(repository)
	if err != nil {
		return nil, offer{}, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, stallTimeout, errStalled)
	defer cancel()
	gate := &registryGate{RoundTripper: &realmAliases{RoundTripper: base}, plainHTTP: o.PlainHTTP || isLoopback(repository.RegistryStr())}
	authorized, err := transport.NewWithContext(ctx, repository.Registry, login, gate, []string{repository.Scope(transport.PullScope)})
	if err != nil {
		return nil, offer{}, gate.explain(ctx, err)
	}
	walk := manifestWalk{
		architecture: cmp.Or(o.Architecture, runtime.GOARCH),
		options:      []remote.Option{remote.WithContext(ctx), remote.WithTransport(authorized)},
	}
	if err := walk.visit(ref, v1.Descriptor{}, 0); err != nil {
		return nil, offer{}, gate.explain(ctx, err)
	}
	return newClient(authorized), walk.offer, nil
}

func isLoopback(registry string) bool {
	address, _ := netip.ParseAddrPort(registry)
	host, _, _ := strings.Cut(registry, ":")
	return host == "localhost" || address.Addr().IsLoopback()
}

// registryGate lies under the registry library. That falls back to plain HTTP for any private address, credentials
// and all, and does not always pass on why a request failed.
type registryGate struct {
	http.RoundTripper
	plainHTTP bool
	refusal   atomic.Pointer[Error]
}

func (g *registryGate) RoundTrip(request *http.Request) (*http.Response, error) {
	if request.URL.Scheme != "https" && !g.plainHTTP {
		return nil, errors.New("plain HTTP was not allowed for this registry")
	}
	response, err := g.RoundTripper.RoundTrip(request)
	if errors.Is(err, netguard.ErrRefused) {
		g.refusal.Store(fault(AddressRefused, "%v", err))
	} else if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		g.refusal.Store(fault(SourceUnreachable, "%v", err))
	}
	return response, err
}

func (g *registryGate) explain(ctx context.Context, err error) error {
	if refusal := g.refusal.Load(); refusal != nil {
		return refusal
	}
	if _, classed := errors.AsType[*Error](err); classed {
		return err
	}
	// The library refuses some redirects and token servers before they reach the gate, and tells only in words.
	if text := err.Error(); strings.Contains(text, "private/link-local host") || strings.Contains(text, "private or link-local address") {
		return fault(AddressRefused, "%s", describe(ctx, err))
	}
	if answer, ok := errors.AsType[*transport.Error](err); ok && answer.StatusCode != http.StatusOK {
		return checkStatus(answer.StatusCode)
	}
	return fault(SourceUnreachable, "%s", describe(ctx, errors.New(err.Error()))) // all of it: there may be one for each scheme
}
