package source

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/static"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"github.com/paceline-io/paceline/internal/testenv"
)

// artifact has a layer for each file, which is the file itself.
func artifact(mediaType types.MediaType, files ...packed) v1.Image {
	img := mutate.ConfigMediaType(mutate.MediaType(empty.Image, types.OCIManifestSchema1), "application/vnd.oci.empty.v1+json")
	for _, f := range files {
		img = must(mutate.Append(img, mutate.Addendum{Layer: static.NewLayer(f.content, mediaType), Annotations: map[string]string{titleAnnotation: f.name}}))
	}
	return img
}

func TestArtifacts(t *testing.T) {
	content, other := partitionedDisk(), noise(1, 4096)
	qcow2 := pipe(t, must(os.ReadFile(convert(t, content, "qcow2"))), "zstd")
	disk, note := packed{"disk.qcow2.zst", qcow2}, packed{"sbom", []byte(`{"a": 1}`)}
	list := sha256Of(nil)[7:] + "  sbom\n" + sha256Of(qcow2)[7:] + "  disk.qcow2.zst\n"
	// ORAS calls any file a tar layer unless it is told otherwise.
	for _, mediaType := range []types.MediaType{"application/zstd", types.OCIUncompressedLayer} {
		imported("qcow2", content)(t, pull(t, artifact(mediaType, note, disk, packed{"blob", other}), Options{Checksum: list}))
		imported("raw", other)(t, pull(t, artifact(mediaType, packed{"blob", other}), Options{}))
		imported("qcow2", content)(t, pull(t, artifact(mediaType, packed{"", qcow2}), Options{}))
	}
	const anyType = "application/octet-stream"
	two := artifact(anyType, disk, packed{"data.img", other})
	refused(AmbiguousSource, `"disk.qcow2.zst", "data.img"`)(t, pull(t, two, Options{}))
	imported("raw", other)(t, pull(t, two, Options{Member: "data.img"}))
	refused(UnsupportedFormat, `only "sbom"`)(t, pull(t, artifact(anyType, note), Options{}))
	refused(ChecksumMismatch, sha256Of(qcow2))(t, pull(t, artifact(anyType, disk), Options{Checksum: sha256Of(nil)}))
	imported("qcow2", content)(t, pull(t, artifact(anyType, packed{"vm", pack(t, "tar -czf OUT", note, disk)}), Options{}))
	imported("qcow2", content)(t, pull(t, containerDisk(qcow2), Options{}))
}

func TestIndexOfDisksAndContainers(t *testing.T) {
	disks := map[string][]byte{"qemu": noise(1, 512), "hyperv": noise(2, 512), "arm": noise(3, 512)}
	entry := func(img v1.Image, architecture, diskType string) mutate.IndexAddendum {
		added := mutate.IndexAddendum{Add: img, Descriptor: v1.Descriptor{Annotations: map[string]string{diskTypeAnnotation: diskType}}}
		if architecture != "" {
			added.Platform = &v1.Platform{OS: "linux", Architecture: architecture}
		}
		return added
	}
	disk := func(name string) v1.Image {
		return artifact("application/zstd", packed{name + ".raw.zst", pipe(t, disks[name], "zstd")})
	}
	container := entry(containerDisk(file("etc/os-release", []byte("ID=a\n"))), "amd64", "")
	index := mutate.AppendManifests(empty.Index, container,
		entry(disk("hyperv"), "x86_64", "hyperv"), entry(disk("qemu"), "x86_64", "qemu"), entry(disk("arm"), "aarch64", "qemu"))
	imported("raw", disks["qemu"])(t, pull(t, index, Options{Architecture: "amd64"}))
	imported("raw", disks["arm"])(t, pull(t, index, Options{Architecture: "arm64"}))
	imported("raw", disks["hyperv"])(t, pull(t, index, Options{Architecture: "amd64", Member: "hyperv.raw.zst"}))

	amd64 := Options{Architecture: "amd64"}
	inFolder := entry(containerDisk(file("disk/a", disks["qemu"])), "amd64", "")
	signature := entry(artifact("application/octet-stream", packed{"", noise(4, 512)}), "", "")
	for _, entries := range [][]mutate.IndexAddendum{
		{container, entry(disk("qemu"), "", "")}, {container, inFolder}, {signature, inFolder},
		{inFolder, entry(disk("hyperv"), "amd64", "")},
	} {
		imported("raw", disks["qemu"])(t, pull(t, mutate.AppendManifests(empty.Index, entries...), amd64))
	}
	unlabelled := mutate.AppendManifests(empty.Index, entry(disk("qemu"), "amd64", ""), entry(disk("hyperv"), "amd64", ""))
	refused(AmbiguousSource, `"qemu.raw.zst", "hyperv.raw.zst"`)(t, pull(t, unlabelled, amd64))

	r, absent := newRegistry(), must(disk("qemu").Digest()).String()
	push(t, r, "disk", index)
	mirror := host(t, func(w http.ResponseWriter, request *http.Request) {
		if strings.HasSuffix(request.URL.Path, absent) {
			http.NotFound(w, request)
			return
		}
		r.ServeHTTP(w, request)
	})
	refused(SourceNotFound, "404")(t, importURL(t, "docker://"+mirror+"/disk", amd64))
}

func TestMemberOfAContainerImage(t *testing.T) {
	first, second := noise(1, 512), noise(2, 512)
	for _, folder := range []string{"disk/", ""} {
		img := containerDisk(append(file(folder+"a.img", first), file(folder+"b.img", second)...))
		imported("raw", second)(t, pull(t, img, Options{Member: "/" + folder + "b.img"}))
		refused(SourceNotFound, `named "c.img"`)(t, pull(t, img, Options{Member: "c.img"}))
	}
}

func TestTokenServerOnAnotherPort(t *testing.T) {
	content, r := noise(1, 512), newRegistry()
	push(t, r, "disk", containerDisk(file("disk/a", content)))
	tokens := host(t, func(w http.ResponseWriter, request *http.Request) {
		if user, password, _ := request.BasicAuth(); user != "me" || password != "SECRET" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		fmt.Fprint(w, `{"token": "ticket"}`)
	})
	url := "docker://" + host(t, func(w http.ResponseWriter, request *http.Request) {
		if request.Header.Get("Authorization") != "Bearer ticket" {
			w.Header().Set("WWW-Authenticate", `Bearer realm="http://`+tokens+`/token",service="disks"`)
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		r.ServeHTTP(w, request)
	}) + "/disk"
	imported("raw", content)(t, importURL(t, url, Options{Credentials: Credentials{Username: "me", Password: "SECRET"}}))
	refused(SourceDenied, "401")(t, importURL(t, url, Options{}))
}

// realRegistry starts Debian's docker-registry on loopback, for the user "me" with the password "SECRET".
func realRegistry(t *testing.T) (address string) {
	testenv.NeedPrograms(t, "docker-registry")
	const htpasswd = "me:$2b$04$RPWR8tDBUml4ZsvV2kBzDeSNfdAfp1FIoeZ6VXBveKcDdnnc4IXtu\n"
	config := fmt.Sprintf(`{version: 0.1, storage: {filesystem: {rootdirectory: %q}}, http: {addr: "127.0.0.1:0"},
auth: {htpasswd: {realm: disks, path: %q}}, log: {accesslog: {disabled: true}}}`, t.TempDir(), writeFile(t, []byte(htpasswd)))
	path := filepath.Join(t.TempDir(), "config.yml")
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	server := exec.CommandContext(t.Context(), "docker-registry", "serve", path)
	log := must(server.StderrPipe())
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Wait() }) // the end of the test's context kills it
	listening := regexp.MustCompile(`listening on (127\.0\.0\.1:\d+)`)
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if match := listening.FindStringSubmatch(lines.Text()); match != nil {
			go func() { _, _ = io.Copy(io.Discard, log) }()
			return match[1]
		}
		t.Log(lines.Text())
	}
	t.Fatal("the registry did not start")
	return ""
}

func TestRealRegistry(t *testing.T) {
	address, content := realRegistry(t), partitionedDisk()
	qcow2 := must(os.ReadFile(convert(t, content, "qcow2")))
	image := containerDisk(pipe(t, append(file("disk/disk.qcow2", qcow2), make([]byte, 1024)...), "gzip"))
	disk := artifact("application/zstd", packed{"disk.qcow2.zst", pipe(t, qcow2, "zstd")})
	platform := v1.Descriptor{Platform: &v1.Platform{OS: "linux", Architecture: runtime.GOARCH}}
	index := mutate.AppendManifests(empty.Index,
		mutate.IndexAddendum{Add: containerDisk(file("etc/a", nil)), Descriptor: platform}, mutate.IndexAddendum{Add: disk, Descriptor: platform})
	for repository, what := range map[string]remote.Taggable{"containerdisk": image, "artifact": disk, "index": index} {
		t.Run(repository, func(t *testing.T) {
			reference := address + "/" + repository + ":1"
			if err := remote.Push(must(name.ParseReference(reference)), what, remote.WithAuth(&authn.Basic{Username: "me", Password: "SECRET"})); err != nil {
				t.Fatal(err)
			}
			with := func(password string) outcome {
				return importURL(t, "docker://"+reference, Options{Credentials: Credentials{Username: "me", Password: password}})
			}
			warned("qcow2", content)(t, with("SECRET"))
			refused(SourceDenied, "401")(t, with("wrong"))
		})
	}
}
