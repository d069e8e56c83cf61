package netguard

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

// Nothing here touches the network: every guard has a dialer and a resolver of the test's.

var errNoRoute = errors.New("no route")

func resolving(list string) func(context.Context, string, string) ([]netip.Addr, error) {
	return func(context.Context, string, string) (addresses []netip.Addr, err error) {
		for address := range strings.FieldsSeq(list) {
			addresses = append(addresses, netip.MustParseAddr(address))
		}
		return addresses, nil
	}
}

func noRoute(context.Context, string, string) (net.Conn, error) { return nil, errNoRoute }

func TestAddresses(t *testing.T) {
	for list, want := range map[string]error{
		"169.254.0.0 169.254.255.255 224.0.0.1 fe80::1 fe80::1%eth0 febf::1 ff02::1 ::ffff:169.254.0.7 ::169.254.0.7 " +
			"::ffff:0:a9fe:7 64:ff9b::a9fe:7 64:ff9b:1::a9fe:7 2002:a9fe:7:: fd00:ec2::254 fd20:ce::254 100.100.100.200": ErrRefused,
		"169.253.255.255 169.255.0.0 10.0.0.1 127.0.0.1 ::1 fd00::1 2001:db8::a9fe:7 ::ffff:192.0.2.1 64:ff9b::c000:201": errNoRoute,
	} {
		for address := range strings.FieldsSeq(list) {
			g := Guard{Dial: noRoute, Resolve: resolving("192.0.2.1 " + address)}
			for _, host := range []string{address, "name.test"} {
				if _, err := g.DialContext(t.Context(), "tcp", net.JoinHostPort(host, "80")); !errors.Is(err, want) {
					t.Errorf("%s as %s: got %v, want %v", address, host, err, want)
				}
			}
		}
	}
}

func TestProxy(t *testing.T) {
	proxy := &url.URL{Scheme: "http", Host: "proxy.test"}
	for _, c := range []struct {
		host, addresses string
		want            error
	}{
		{"name.test", "192.0.2.1", nil}, {"known.only.there.test", "", nil}, {"name.test", "169.254.0.7", ErrRefused},
		{"169.254.0.7", "", ErrRefused}, {"2851995655", "", ErrRefused}, {"0xa9.0xfe.0.0x7", "", ErrRefused}, {"0251.0376.0.7.", "", ErrRefused},
	} {
		choose := Guard{Dial: noRoute, Resolve: resolving(c.addresses)}.Proxy(http.ProxyURL(proxy))
		if got, err := choose(&http.Request{URL: &url.URL{Host: c.host}}); !errors.Is(err, c.want) || (got == proxy) != (c.want == nil) {
			t.Errorf("%+v: got %v, %v", c, got, err)
		}
	}
}

func TestSilentAddressIsPassedOver(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		start, dialled := time.Now(), make(chan string, 3)
		g := Guard{Resolve: resolving("2001:db8::1 192.0.2.1 192.0.2.2"), Dial: func(ctx context.Context, _, address string) (net.Conn, error) {
			switch dialled <- address; address {
			case "192.0.2.1:80":
				return nil, errNoRoute
			case "192.0.2.2:80":
				conn, _ := net.Pipe()
				return conn, nil
			}
			<-ctx.Done()
			return nil, ctx.Err()
		}}
		_, err := g.DialContext(t.Context(), "tcp", "name.test:80")
		order := []string{<-dialled, <-dialled, <-dialled}
		if err != nil || time.Since(start) != headStart || !slices.Equal(order, []string{"[2001:db8::1]:80", "192.0.2.1:80", "192.0.2.2:80"}) {
			t.Errorf("%v after %v, having dialled %v", err, time.Since(start), order)
		}
	})
}
