package source

import (
	"context"
	"net/url"
	"strings"
)

// OpenURL opens a file on a web server, named by an http:// or https:// URL, or the disk in an image or an artifact,
// named by docker:// or oci:// and an image reference.
// A web server is sent only GET, and needs neither ranges nor a length.
//
// A raw image, also in a compression or a tar archive, is left to stream during [Source.Read]. The other formats need
// random access, so OpenURL downloads them to scratch space and checks them before it returns. ctx governs this
// call alone.
func OpenURL(ctx context.Context, rawURL string, o Options) (*Source, error) {
	if reference, ok := Reference(rawURL); ok {
		return openRegistry(ctx, reference, o)
	}
	u, err := url.Parse(rawURL)
	switch {
	case err != nil:
		// The parser's message quotes the URL, and in a malformed one there is no telling which part is secret.
		return nil, fault(InvalidSource, "the source URL is malformed")
	case u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return nil, fault(InvalidSource, "the source URL must start with http://, https:// or docker:// and a host")
	case len(o.Credentials.DockerConfig) > 0:
		return nil, fault(InvalidCredentials, "a pull secret is for a registry; a web server takes a username and password, or a token")
	}
	return open(ctx, displayURL(u), u, o, func(s *Source, around packaging) error {
		if err := s.useChecksumOf(u.Path); err != nil {
			return err
		}
		transport, err := newTransport(o)
		if err != nil {
			return err
		}
		body := newDownload(ctx, newClient(authorizing{transport, u, o.Credentials}), rawURL)
		s.origin = body
		defer context.AfterFunc(ctx, body.interrupt)()
		if err := body.start(); err != nil {
			return err
		}
		return s.openStream(ctx, body, body.length, around)
	})
}

// Reference returns the image reference in a docker:// or oci:// URL, and whether it is such a URL.
func Reference(rawURL string) (reference string, ok bool) {
	scheme, reference, found := strings.Cut(rawURL, "://")
	return reference, found && (strings.EqualFold(scheme, "docker") || strings.EqualFold(scheme, "oci"))
}
