package source

import (
	"bytes"
	"context"
	"errors"
	"hash/crc32"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
)

// FuzzStream takes any bytes through the wrappers, the signatures, the archives, the raw reader and the reader of a layer.
func FuzzStream(f *testing.F) {
	withoutUnpackers(f)
	content := bytes.Repeat([]byte("\x00ab\x01"), 256)
	for _, command := range append(compressors, []string{"cat"}) {
		f.Add(pipe(f, content, command[0], command[1:]...))
	}
	for _, command := range compressors {
		f.Add(bytes.Repeat(pipe(f, withMBR(content, 4096), command[0], command[1:]...), 2))
	}
	f.Add(withGPT(content, 512, 4096))
	f.Add(must(os.ReadFile(convert(f, content, "vpc", "-o", "subformat=fixed,force_size=on"))))
	f.Add(slices.Concat(file("a.img.001", content), file("a.img.002", content), make([]byte, 1024)))
	f.Add(append(pipe(f, content[:700], "gzip"), "signature"...))
	f.Add(append([]byte("\x5a\x2a\x4d\x18\x01\x00\x00\x00x"), pipe(f, content, "lz4")...))
	f.Add(slices.Concat(file("disk/.wh.b", nil), file("a.img", content), file("disk/a", content), make([]byte, 1024)))
	f.Add(slices.Concat(file("a.ovf", nil), file("a.mf", []byte("SHA1(a.img)= 00\n")), file("a.img", content), make([]byte, 1024)))
	for _, command := range []string{"zip -q OUT", "7z a -t7z OUT", "7z a -t7z -mhc=off -m0=copy OUT", "7z a -tzip -mm=lzma OUT"} {
		f.Add(pack(f, command, packed{"disk.img", content}, packed{"notes", []byte("text\n")}))
	}
	scratch := f.TempDir()
	f.Fuzz(func(t *testing.T, input []byte) {
		input = withSevenZipCRCs(input)
		decodedHeaderSize(input)

		image := &containerImage{hidden: map[string]bool{}}
		files := &layerFiles{tar: newTarMembers(bytes.NewReader(input), packaging{}), image: image, eligible: image.inDiskFolder, hides: map[string]bool{}}
		_ = (&selection{next: files.next}).finish(t.Context())

		s, err := OpenReader(t.Context(), "input", bytes.NewReader(input), -1, Options{ScratchDir: scratch, ScratchLimit: 1 << 20})
		if err == nil {
			defer s.Close()
			err = readSome(t.Context(), s.disk)
		}
		if e, ok := errors.AsType[*Error](err); err != nil && (!ok || !e.Permanent()) {
			t.Fatal(err)
		}
	})
}

// readSome reads a small disk to its end, and the start of a larger one.
func readSome(ctx context.Context, d disk) error {
	buf := make([]byte, max(4096, d.granule()))
	for range 8 {
		_, _, err := d.next(ctx, buf)
		if errors.Is(err, errEnd) {
			_, err = d.finish(ctx)
			return err
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// withSevenZipCRCs mends the CRCs of a 7z archive's headers, which would stop nearly every mutation at the start.
func withSevenZipCRCs(input []byte) []byte {
	if archiveOf(input) != sevenZipArchive || len(input) < sevenZipStartSize {
		return input
	}
	input = bytes.Clone(input)
	if place := (region{le.Uint64(input[12:]), le.Uint64(input[20:])}); place.within(int64(len(input) - sevenZipStartSize)) {
		le.PutUint32(input[28:], crc32.ChecksumIEEE(input[sevenZipStartSize+place.offset:][:place.length]))
	}
	le.PutUint32(input[8:], crc32.ChecksumIEEE(input[12:sevenZipStartSize]))
	return input
}

type challenger string

func (c challenger) RoundTrip(*http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: http.StatusUnauthorized, Header: http.Header{"Www-Authenticate": {string(c)}}, Body: io.NopCloser(nil)}, nil
}

// FuzzText takes any text as a list of checksums, a pull secret, a message with a URL, and a registry's challenge,
// manifest and index.
func FuzzText(f *testing.F) {
	hash := sha256Of(nil)[7:]
	f.Add(hash+" *a/disk.img\r\n\\"+hash+"  b\\\\c\n", "/a/disk.img")
	f.Add("SHA256 (disk.img) = "+hash+"\nsha512:"+hash+hash, "disk.img")
	f.Add(`{"auths": {"*.test/a": {"auth": "YTpi"}}}`, "")
	f.Add(`Bearer realm="http://[fd00::1]:5001/token",service="a"`, "")
	f.Add(`{"layers": [{"mediaType": "application/zstd", "digest": "sha256:`+hash+`", "annotations": {"`+titleAnnotation+`": "a"}}]}`, "")
	f.Add(`{"manifests": [{"platform": {"architecture": "x86_64"}, "annotations": {"disktype": "qemu"}}, {}]}`, "amd64")
	f.Fuzz(func(t *testing.T, text, file string) {
		redact(text)
		if manifest, err := v1.ParseManifest(strings.NewReader(text)); err == nil {
			_ = new(manifestWalk).add(name.MustParseReference("a.test/a/b").Context(), manifest, v1.Descriptor{})
		}
		if index, err := v1.ParseIndexManifest(strings.NewReader(text)); err == nil {
			_, _ = entriesFor(index, file)
		}
		_, _ = Credentials{DockerConfig: []byte(text)}.forRegistry(name.MustParseReference("a.test/a/b").Context())
		request := must(http.NewRequest(http.MethodGet, "https://a.test/v2/", nil))
		must((&realmAliases{RoundTripper: challenger(text)}).RoundTrip(request)) //nolint:bodyclose // it has none

		if sum, err := findSum(parseSums(text), file); err == nil {
			if again := parseSums(sum.String()); len(again) != 1 || again[0].String() != sum.String() {
				t.Fatalf("%s reads back as %v", sum, again)
			}
		}
	})
}
