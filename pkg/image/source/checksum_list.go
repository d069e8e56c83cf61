package source

import (
	"context"
	"io"
	"net/url"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxSumsSize bounds a file of checksums.
const maxSumsSize = 4 << 20

// ResolveChecksum returns [Options.Checksum] as "sha256:" or "sha512:" and the hash in lower case, or "" if there is
// none. location is the path or URL of the source, whose name is looked up in a list. If the option is the URL of a
// list, that is fetched.
func ResolveChecksum(ctx context.Context, location string, o Options) (string, error) {
	site, err := url.Parse(location)
	if err == nil && strings.Contains(location, "://") {
		location = site.Path
	} else {
		site = nil
	}
	sums, err := loadSums(ctx, site, o)
	if len(sums) == 0 || err != nil {
		return "", err
	}
	sum, err := findSum(sums, location)
	if err != nil {
		return "", blame(ctx, "the source", err)
	}
	return sum.String(), nil
}

// loadSums returns the hashes in the user's checksum, or in the file that it is the URL of. The source's credentials
// go there only if it is on the source's own site, which is nil for a source that has none.
func loadSums(ctx context.Context, site *url.URL, o Options) ([]listedSum, error) {
	if o.Checksum == "" {
		return nil, nil
	}
	if sums := parseSums(o.Checksum); len(sums) > 0 {
		return sums, nil
	}
	address, err := url.Parse(strings.TrimSpace(o.Checksum))
	switch {
	case !strings.Contains(o.Checksum, "://"):
		return nil, fault(InvalidChecksum, "checksum %.200q is no SHA-256 of 64 hex digits or SHA-512 of 128, "+
			"no line of sha256sum, and no URL of a file of such lines", redact(o.Checksum))
	case err != nil, address.Scheme != "http" && address.Scheme != "https", address.Hostname() == "":
		return nil, fault(InvalidChecksum, "the URL of the checksums must start with http:// or https:// and a host")
	}
	sums, err := fetchSums(ctx, address, site, o)
	if err != nil {
		return nil, blame(ctx, "the checksums at "+displayURL(address), err)
	}
	return sums, nil
}

func fetchSums(ctx context.Context, address, site *url.URL, o Options) ([]listedSum, error) {
	transport, err := newTransport(o)
	if err != nil {
		return nil, err
	}
	if site != nil {
		transport = authorizing{transport, site, o.Credentials}
	}
	body := newDownload(ctx, newClient(transport), address.String())
	defer body.close()
	defer context.AfterFunc(ctx, body.interrupt)()
	if err := body.start(); err != nil {
		return nil, err
	}
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(body, unicode.BOMOverride(transform.Nop)), maxSumsSize+1))
	if err != nil {
		return nil, err
	}
	if len(text) > maxSumsSize {
		return nil, fault(InvalidChecksum, "it is longer than %d MiB, so it is no list of checksums", maxSumsSize>>20)
	}
	// The text is not quoted: it may come from a server that the reader of this message has no access to.
	sums := parseSums(string(text))
	if len(sums) == 0 {
		return nil, fault(InvalidChecksum, "it has no line with a SHA-256 or a SHA-512; check that the address is that of the file itself")
	}
	return sums, nil
}
