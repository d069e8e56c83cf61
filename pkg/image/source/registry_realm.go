package source

import (
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"sync"
)

var realmParameter = regexp.MustCompile(`(?i)\brealm="?https?://([^/",\s]+)`)

// realmAliases lets a registry's token server have a private IP address. The registry library refuses those, with no
// option to allow them, while it accepts any host name. So it is shown a name, which is turned back into the address
// here. The transport below then applies our own list of refused addresses, as to every request.
type realmAliases struct {
	http.RoundTripper
	hosts sync.Map // from alias to host and port
}

func (r *realmAliases) RoundTrip(request *http.Request) (*http.Response, error) {
	outgoing := request
	if host, ok := r.hosts.Load(request.URL.Host); ok {
		outgoing = request.Clone(request.Context())
		outgoing.URL.Host, outgoing.Host = host.(string), ""
	}
	response, err := r.RoundTripper.RoundTrip(outgoing)
	if err != nil || response.StatusCode != http.StatusUnauthorized {
		return response, err
	}
	challenges := response.Header.Values("WWW-Authenticate")
	for i, challenge := range challenges {
		at := realmParameter.FindStringSubmatchIndex(challenge)
		if at == nil {
			continue
		}
		host := challenge[at[2]:at[3]]
		if _, err := netip.ParseAddr((&url.URL{Host: host}).Hostname()); err != nil || host == request.URL.Host {
			continue
		}
		alias := fmt.Sprintf("token-server-%x.invalid", host)
		r.hosts.Store(alias, host)
		challenges[i] = challenge[:at[2]] + alias + challenge[at[3]:]
	}
	return response, nil
}
