package source

import (
	"crypto/sha512"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func TestChecksumsAsPasted(t *testing.T) {
	content := noise(1, 512)
	path, short, long := writeFile(t, content), sha256Of(content)[7:], fmt.Sprintf("%x", sha512.Sum512(content))
	for _, text := range []string{
		short, long, strings.ToUpper(short), "  " + short + "\r\n", "\ufeff" + short + "\u00a0", "SHA256:" + short, "sha256: " + short,
		"SHA-512 " + long, short + "  -", short + "  any name.img", short + " *disk.img", `\` + short + `  a\\b`, short + "\tdisk.img",
		"SHA256 (disk (1).img) = " + short, "SHA512 (disk.img) = " + long, "SHA2-256(disk.img)= " + short,
		sha256Of(nil)[7:] + "  other.img\n" + short + "  " + "disk.vmdk.gz\n",
	} {
		imported("raw", content)(t, importFile(t, path, Options{Checksum: text}))
		wrong := strings.NewReplacer(short[:8], "00000000", long[:8], "00000000", strings.ToUpper(short[:8]), "00000000").Replace(text)
		refused(ChecksumMismatch, "00000000")(t, importFile(t, path, Options{Checksum: wrong}))
	}
	for _, text := range []string{" ", short[:40] + "  disk.img", "SHA512 (disk.img) = " + short, "SHA3-256 (disk.img) = " + short, "ftp://host/SUMS"} {
		if o := importFile(t, path, Options{Checksum: text}); o.err == nil || o.err.(*Error).Reason != InvalidChecksum { //nolint:errorlint // it is not wrapped
			t.Errorf("%q gives %v", text, o.err)
		}
	}
}

func TestChecksumLists(t *testing.T) {
	content := noise(1, 512)
	right, wrong := sha256Of(content)[7:], sha256Of(nil)[7:]
	whole, others := imported("raw", content), wrong+"  other.img\n"+wrong+"  my disk.img.sig\n"
	for name, c := range map[string]struct {
		list  string
		check func(*testing.T, outcome)
	}{
		"GNU":            {others + right + " *my disk.img\n", whole},
		"signed":         {"-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n# my disk.img: 512 bytes\nSHA256 (my disk.img) = " + right + "\n" + others, whole},
		"UTF-16":         {must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(others + right + "  .\\my disk.img\r\n")), whole},
		"folders":        {wrong + "  arm64/my disk.img\n" + right + "  ./amd64/my disk.img\n", whole},
		"a build's path": {others + right + "  /build/out/my disk.img", whole},
		"one bare hash":  {right + "\n", whole},
		"wrong":          {others + wrong + "  my disk.img\n", refused(ChecksumMismatch, wrong)},
		"absent":         {others, refused(InvalidChecksum, `no line for "my disk.img"`)},
		"twice":          {right + "  my disk.img\n" + wrong + "  my disk.img\n", refused(InvalidChecksum, "different hashes")},
		"a page":         {"<html>SECRET</html>", refused(InvalidChecksum, "no line")},
		"too long":       {strings.Repeat("\n", maxSumsSize+1), refused(InvalidChecksum, "longer than")},
	} {
		t.Run(name, func(t *testing.T) {
			source := "http://" + host(t, withLength(content)) + "/amd64/my%20disk.img?SECRET"
			c.check(t, importURL(t, source, Options{Checksum: " " + serve(t, withLength([]byte(c.list))) + "\n"}))
		})
	}
	refused(SourceNotFound, "checksums at")(t, importFile(t, writeFile(t, content), Options{Checksum: serve(t, http.NotFound)}))
	refused(AddressRefused, "link-local")(t, importURL(t, "http://public.test/disk", func() Options {
		o := confined(t, withLength(content))
		o.Checksum = "http://inside.test/SHA256SUMS"
		return o
	}()))

	s, err := OpenReader(t.Context(), "input", strings.NewReader(""), -1, Options{Checksum: others})
	refused(InvalidChecksum, "no name")(t, drain(t.Context(), s, err, testChunkSize))
	got, err := ResolveChecksum(t.Context(), "https://host.test/other.img?a=b", Options{Checksum: others})
	if got != sha256Of(nil) || err != nil {
		t.Errorf("resolved to %q, %v", got, err)
	}
}

func TestCredentialsGoOnlyToAListOnTheSourcesSite(t *testing.T) {
	content := noise(1, 512)
	site := "http://" + host(t, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Header.Get("Authorization") != "Bearer SECRET":
			w.WriteHeader(http.StatusUnauthorized)
		case r.URL.Path == "/SHA256SUMS":
			fmt.Fprint(w, sha256Of(content))
		default:
			withLength(content)(w, r)
		}
	})
	elsewhere := "http://" + host(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "" {
			t.Error("another site was sent credentials")
		}
		fmt.Fprint(w, sha256Of(content))
	})
	for _, list := range []string{site, elsewhere} {
		imported("raw", content)(t, importURL(t, site+"/disk", Options{Checksum: list + "/SHA256SUMS", Credentials: Credentials{Token: "SECRET"}}))
	}
}
