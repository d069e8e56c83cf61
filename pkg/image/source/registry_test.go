package source

import (
	"archive/tar"
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/registry"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/static"
	"github.com/google/go-containerregistry/pkg/v1/types"
)

func newRegistry() http.Handler { return registry.New(registry.Logger(log.New(io.Discard, "", 0))) }

// file returns a tar entry, without the end of an archive.
func file(path string, content []byte) []byte {
	return entry(&tar.Header{Name: path, Size: int64(len(content))}, content)
}

func entry(header *tar.Header, content []byte) []byte {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	_ = w.WriteHeader(header)
	must(w.Write(content))
	_ = w.Flush()
	return archive.Bytes()
}

// containerDisk takes its layers bottom first.
func containerDisk(layers ...[]byte) v1.Image {
	img := empty.Image
	for _, l := range layers {
		img = must(mutate.AppendLayers(img, static.NewLayer(l, types.DockerLayer)))
	}
	return img
}

func push(t *testing.T, to http.Handler, repository string, what remote.Taggable) {
	t.Helper()
	server := httptest.NewServer(to)
	defer server.Close()
	if err := remote.Push(must(name.ParseReference(server.Listener.Addr().String()+"/"+repository)), what); err != nil {
		t.Fatal(err)
	}
}

// host returns the address of a server.
func host(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func pull(t *testing.T, what remote.Taggable, o Options) outcome {
	r := newRegistry()
	push(t, r, "disk", what)
	return importURL(t, "docker://"+host(t, r.ServeHTTP)+"/disk", o)
}

func TestContainerDiskFormats(t *testing.T) {
	content := sampleDisk()
	qcow2 := must(os.ReadFile(convert(t, content, "qcow2")))
	for format, disk := range map[string][]byte{"raw": content, "qcow2": qcow2, "vmdk": pipe(t, convertedFormats[0].of(t, content), "zstd")} {
		for _, compressor := range []string{"cat", "gzip", "zstd"} {
			layer := pipe(t, append(file("./disk/downloaded", disk), make([]byte, 1024)...), compressor)
			imported(format, content)(t, pull(t, containerDisk(layer), Options{Checksum: sha256Of(disk)}))
		}
	}
	refused(ChecksumMismatch, sha256Of(qcow2))(t, pull(t, containerDisk(file("disk/a", qcow2)), Options{Checksum: sha256Of(nil)}))
}

func TestContainerDiskLayers(t *testing.T) {
	old, content := noise(1, 4096), noise(2, 4096)
	whole, none := imported("raw", content), refused(UnsupportedFormat, "no file in /disk/")
	folder := entry(&tar.Header{Name: "disk/", Typeflag: tar.TypeDir}, nil)
	for name, c := range map[string]struct {
		layers [][]byte
		check  func(*testing.T, outcome)
	}{
		"below another": {[][]byte{append(folder, file("/disk/a", content)...), file("etc/a", old)}, whole},
		"replaced":      {[][]byte{file("disk/a", old), file("disk/a", content)}, whole},
		"one deleted":   {[][]byte{append(file("disk/a", old), file("disk/b", content)...), file("disk/.wh.a", nil)}, whole},
		"deleted":       {[][]byte{file("disk/a", old), file("disk/.wh.a", nil)}, none},
		"opaque":        {[][]byte{file("disk/a", old), file("disk/.wh..wh..opq", nil)}, none},
		"folder gone":   {[][]byte{file("disk/a", old), file(".wh.disk", nil)}, none},
		"elsewhere":     {[][]byte{file("srv/disk.img", old)}, none},
		"two":           {[][]byte{append(file("disk/a", old), file("disk/b", old)...)}, refused(AmbiguousSource, `"disk/a", "disk/b"`)},
		"link": {[][]byte{entry(&tar.Header{Name: "disk/a", Typeflag: tar.TypeSymlink, Linkname: "../b"}, nil)},
			refused(ExternalFile, "link")},
		"named /disk":       {[][]byte{file("disk", content)}, whole},
		"beside a note":     {[][]byte{append(file("disk/README", []byte("a note\n")), file("disk/a.img", content)...)}, whole},
		"only a note":       {[][]byte{file("disk/a", old), file("disk/b", []byte("<html>"))}, refused(UnsupportedFormat, `only "disk/b"`)},
		"at the root":       {[][]byte{append(file("app", old), file("a.img", content)...), file("etc/a", old)}, whole},
		"root, replaced":    {[][]byte{file("a.img", old), file("a.img", content)}, whole},
		"root, deleted":     {[][]byte{file("a.img", old), file(".wh.a.img", nil)}, none},
		"root, opaque":      {[][]byte{file("a.img", old), file(".wh..wh..opq", nil)}, none},
		"root, above /disk": {[][]byte{file("disk/a", content), file("a.img", old)}, whole},
		"two at the root":   {[][]byte{file("a.img", old), file("b.img", old)}, refused(AmbiguousSource, `"b.img", "a.img"`)},
		"no tar":            {[][]byte{old}, refused(UnsupportedFormat, "tar archive")},
		"cut":               {[][]byte{file("disk/a", old)[:2048]}, refused(UnsupportedFormat, "tar archive")},
	} {
		t.Run(name, func(t *testing.T) { c.check(t, pull(t, containerDisk(c.layers...), Options{})) })
	}
}

func TestArchitectureIsChosen(t *testing.T) {
	var index v1.ImageIndex = empty.Index
	disks := map[string][]byte{"mips": noise(1, 512), runtime.GOARCH: noise(2, 512)}
	for _, architecture := range []string{"mips", runtime.GOARCH} {
		index = mutate.AppendManifests(index, mutate.IndexAddendum{
			Add:        containerDisk(file("disk/a", disks[architecture])),
			Descriptor: v1.Descriptor{Platform: &v1.Platform{OS: "linux", Architecture: architecture}},
		})
	}
	imported("raw", disks[runtime.GOARCH])(t, pull(t, index, Options{}))
	imported("raw", disks["mips"])(t, pull(t, index, Options{Architecture: "mips"}))
	refused(SourceNotFound, "mips, "+runtime.GOARCH)(t, pull(t, index, Options{Architecture: "sparc"}))
}

func TestRegistryFaults(t *testing.T) {
	content, r := noise(1, 1<<20), newRegistry()
	img := containerDisk(file("disk/a", content))
	push(t, r, "disk", img)
	blobs := func(handler http.HandlerFunc) string {
		return "oci://" + host(t, func(w http.ResponseWriter, request *http.Request) {
			if strings.Contains(request.URL.Path, "/blobs/") {
				handler(w, request)
			} else {
				r.ServeHTTP(w, request)
			}
		}) + "/disk"
	}
	var sent atomic.Int64
	imported("raw", content)(t, importURL(t, blobs(func(w http.ResponseWriter, request *http.Request) {
		r.ServeHTTP(&breaking{w, 300<<10 + int(sent.Load()), &sent}, request)
	})+"@"+must(img.Digest()).String(), Options{}))
	refused(ChecksumMismatch, "layer")(t, importURL(t, blobs(withLength(file("disk/a", noise(2, 1<<20)))), Options{}))
	refused(SourceNotFound, "404")(t, importURL(t, blobs(nil)+":absent", Options{}))
	for _, reference := range []string{"", "me:SECRET@host.test/disk", "host.test/disk?SECRET", "host.test/Disk"} {
		refused(InvalidSource, "reference")(t, importURL(t, "docker://"+reference, noNetwork))
	}
}

func TestRegistryTLS(t *testing.T) {
	content, r := noise(1, 512), newRegistry()
	push(t, r, "disk", containerDisk(file("disk/a", content)))
	server := httptest.NewUnstartedServer(r)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	url := "docker://" + server.Listener.Addr().String() + "/disk"
	imported("raw", content)(t, importURL(t, url, Options{CA: authorityOf(server)}))
	failed(SourceUnreachable, "certificate", false)(t, importURL(t, url, Options{}))

	o := confined(t, r.ServeHTTP)
	imported("raw", content)(t, importURL(t, "docker://public.test/disk", o))
	o.PlainHTTP, o.Resolve = false, anyHost // the library would try plain HTTP for a name like this
	failed(SourceUnreachable, "plain HTTP", false)(t, importURL(t, "docker://registry.localhost:5000/disk", o))
}

func TestRegistryLogin(t *testing.T) {
	content, r := noise(1, 512), newRegistry()
	push(t, r, "team/disk", containerDisk(file("disk/a", content)))
	login := base64.StdEncoding.EncodeToString([]byte("me:SECRET"))
	storage := host(t, func(w http.ResponseWriter, request *http.Request) {
		if request.Header.Get("Authorization") != "" {
			t.Error("the blob store was sent credentials")
		}
		r.ServeHTTP(w, request)
	})
	for scheme, want := range map[string]string{"Basic": "Basic " + login, "Bearer": "Bearer ticket"} {
		address := host(t, func(w http.ResponseWriter, request *http.Request) {
			switch got := request.Header.Get("Authorization"); {
			case request.URL.Path == "/token" && got == "Basic "+login:
				fmt.Fprint(w, `{"token": "ticket"}`)
			case got != want:
				w.Header().Set("WWW-Authenticate", fmt.Sprintf(`%s realm="http://%s/token"`, scheme, request.Host))
				w.WriteHeader(http.StatusUnauthorized)
			case strings.Contains(request.URL.Path, "/blobs/"):
				http.Redirect(w, request, "http://"+storage+request.URL.Path, http.StatusTemporaryRedirect)
			default:
				r.ServeHTTP(w, request)
			}
		})
		with := func(c Credentials) outcome {
			return importURL(t, "docker://"+address+"/team/disk", Options{Credentials: c})
		}
		secret := func(key string) Credentials {
			return Credentials{DockerConfig: fmt.Appendf(nil, `{"auths": {%q: {"auth": %q}}}`, key, login)}
		}
		imported("raw", content)(t, with(Credentials{Username: "me", Password: "SECRET"}))
		imported("raw", content)(t, with(secret(address)))
		refused(SourceDenied, "401")(t, with(secret("other.test")))
		refused(SourceDenied, "401")(t, with(Credentials{}))
		refused(InvalidCredentials, "pull secret")(t, with(Credentials{DockerConfig: []byte(`{"auths": SECRET}`)}))
	}
}

func TestPullSecretEntries(t *testing.T) {
	var entries []string
	for _, key := range []string{"https://index.docker.io/v1/", "a.test", "a.test/team", "a.test:5000", "*.b.test", "x.b.test"} {
		entries = append(entries, fmt.Sprintf(`%q: {"username": %[1]q, "password": "x"}`, key))
	}
	c := Credentials{DockerConfig: []byte(`{"auths": {` + strings.Join(entries, ",") + `}}`)}
	for repository, want := range map[string]string{
		"debian": "https://index.docker.io/v1/", "a.test/disk": "a.test", "a.test/team/disk": "a.test/team", "a.test/teams": "a.test",
		"a.test:5000/disk": "a.test:5000", "y.b.test/disk": "*.b.test", "x.b.test/disk": "x.b.test",
		"b.test/disk": "", "z.y.b.test/disk": "", "a.test.c.test/disk": "", "a.test:5001/disk": "",
	} {
		login := must(c.forRegistry(must(name.NewRepository(repository))))
		if got := must(authn.Authorization(context.Background(), login)).Username; got != want {
			t.Errorf("%s: got the login of %q, want %q", repository, got, want)
		}
	}
}
