package source

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
)

type diskFormat struct{ name, driver, options string }

var convertedFormats = []diskFormat{
	{"vmdk", "vmdk", "subformat=monolithicSparse"},
	{"vmdk", "vmdk", "subformat=streamOptimized"},
	{"vdi", "vdi", "static=off"},
	{"vdi", "vdi", "static=on"},
	{"vhd", "vpc", "subformat=dynamic,force_size=on"},
	{"vhdx", "vhdx", "block_size=1M"},
}

func (f diskFormat) of(t *testing.T, content []byte) []byte {
	return must(os.ReadFile(convert(t, content, f.driver, "-o", f.options)))
}

var compressors = [][]string{{"gzip", "-1"}, {"xz", "-0"}, {"zstd"}, {"bzip2", "-1"}, {"lz4"}}

func TestEveryFormatInEveryWrapper(t *testing.T) {
	content := sampleDisk()
	for _, f := range append([]diskFormat{
		{"raw", "raw", "preallocation=off"}, {"qcow2", "qcow2", "compat=1.1"}, {"vhd", "vpc", "subformat=fixed,force_size=on"},
	}, convertedFormats...) {
		t.Run(f.driver+","+f.options, func(t *testing.T) {
			plain := f.of(t, content)
			for _, command := range append(compressors, []string{"cat"}) {
				t.Run(command[0], func(t *testing.T) {
					file := pipe(t, plain, command[0], command[1:]...)
					everyWay(t, file, Options{Checksum: sha256Of(file)}, imported(f.name, content))
					refused(ChecksumMismatch, sha256Of(file))(t, importFile(t, writeFile(t, file), Options{Checksum: sha256Of(nil)}))
				})
			}
		})
	}
}

func TestFixedVHDX(t *testing.T) {
	content := sampleDisk()
	imported("vhdx", content)(t, importFile(t, convert(t, content, "vhdx", "-o", "subformat=fixed,block_size=1M"), Options{}))
}

func TestFixedVHD(t *testing.T) {
	for _, size := range []int{512, minBlockSize - 512, minBlockSize} {
		content := noise(1, size)
		file := diskFormat{"vhd", "vpc", "subformat=fixed,force_size=on"}.of(t, content)
		everyWay(t, file, Options{}, imported("vhd", content))
		everyWay(t, file[:len(file)-1], Options{}, imported("vhd", content))
		everyWay(t, append(noise(2, 512), file...), Options{}, refused(InvalidImage, "footer"))
	}
}

// Without force_size, qemu-img rounds a VHD up to a whole geometry.
func TestVHDSizedByGeometry(t *testing.T) {
	for _, subformat := range []string{"dynamic", "fixed"} {
		path := convert(t, sampleDisk(), "vpc", "-o", "subformat="+subformat)
		testenv.Run(t, "qemu-img", "convert", "-f", "vpc", "-O", "raw", path, path+".flat")
		imported("vhd", must(os.ReadFile(path+".flat")))(t, importFile(t, path, Options{}))
	}
}

// VMware writes a stream's real header last.
func TestVMDKWithFooter(t *testing.T) {
	content := sampleDisk()
	file := wholeSectors(convertedFormats[1].of(t, content), 0)
	marker := make([]byte, 512)
	marker[0], marker[12] = 1, 3
	file = slices.Concat(file, marker, file[:512], make([]byte, 512))
	le.PutUint64(file[56:], 1<<64-1)
	everyWay(t, file, Options{}, imported("vmdk", content))
	everyWay(t, file[:len(file)-512], Options{}, refused(SourceTruncated, "footer"))
}

func TestLargeSparseImages(t *testing.T) {
	const size, far = 9 << 30, 8<<30 + 5*testChunkSize
	data := noise(1, testChunkSize)
	raw := sparseFile(t, size, map[int64][]byte{far: data})
	for _, f := range convertedFormats {
		if f.options == "static=on" {
			continue
		}
		path := filepath.Join(t.TempDir(), "sparse")
		testenv.Run(t, "qemu-img", "convert", "-f", "raw", "-O", f.driver, "-o", f.options, raw, path)
		o := importFile(t, path, Options{ScratchLimit: 4 << 20})
		if o.err != nil || o.info.Size != size || len(o.chunks) != 1 || o.chunks[far/testChunkSize] != chunksOf(data, testChunkSize)[0] {
			t.Errorf("%v: %+v in %d chunks, %v", f, o.info, len(o.chunks), o.err)
		}
	}
}

// qemu-img would read what is missing as zeros.
func TestConvertedFormatsTruncated(t *testing.T) {
	content := sampleDisk()
	for i, f := range convertedFormats {
		t.Run(f.driver+","+f.options, func(t *testing.T) {
			file, random := f.of(t, content), rand.New(rand.NewPCG(3, uint64(i)))
			path, refusals := writeFile(t, file), 0
			for cut := len(bytes.TrimRight(file, "\x00")) - 1; cut > 100; cut -= 1 + random.IntN(cut/4) {
				if err := os.Truncate(path, int64(cut)); err != nil {
					t.Fatal(err)
				}
				if o := importFile(t, path, Options{}); o.err == nil {
					imported(f.name, content)(t, o) // only padding or a footer was lost
				} else {
					refused(SourceTruncated, "truncated")(t, o)
					refusals++
				}
			}
			if refusals < 10 {
				t.Errorf("only %d cuts were refused", refusals)
			}
		})
	}
}

func TestImagesThatReferToOtherFiles(t *testing.T) {
	content := noise(1, 1<<20)
	patched := func(f diskFormat, patch func([]byte)) []byte {
		file := f.of(t, content)
		patch(file)
		return file
	}
	vmdk, vdi, vhd, vhdx := convertedFormats[0], convertedFormats[2], convertedFormats[4], convertedFormats[5]
	child, split := filepath.Join(t.TempDir(), "child"), convert(t, content, "vmdk", "-o", "subformat=twoGbMaxExtentSparse")
	testenv.Run(t, "qemu-img", "create", "-f", "vmdk", "-b", convert(t, content, "vmdk"), "-F", "vmdk", child)
	descriptor := diskFormat{"vmdk", "vmdk", "subformat=monolithicFlat"}.of(t, content)
	cases := []struct {
		file  []byte
		cause string
	}{
		{descriptor, "VMDK descriptor"},
		{wholeSectors(descriptor[bytes.IndexByte(descriptor, '\n'):], 0), "VMDK descriptor"},
		{must(os.ReadFile(split)), "VMDK descriptor"},
		{must(os.ReadFile(strings.TrimSuffix(split, ".raw") + "-s001.raw")), "one extent"},
		{must(os.ReadFile(child)), "parent"},
		{patched(vmdk, func(p []byte) { clear(p[12:20]) }), "no content of its own"},
		{patched(vmdk, func(p []byte) { copy(p, "COWD") }), "parent"},
		{patched(vdi, func(p []byte) { p[76] = 4 }), "parent"},
		{patched(vdi, func(p []byte) { p[440] = 1 }), "parent"},
		{patched(vhd, func(p []byte) { p[63] = 4 }), "differencing"},
		{patched(vhdx, func(p []byte) { p[bytes.Index(p, []byte("metadata"))+64<<10+4] |= 2 }), "differencing"},
	}
	encrypted := patched(vmdk, func(p []byte) { copy(p, bytes.Replace(p, []byte("ddb.virtual"), []byte("encryption."), 1)) })
	everyWay(t, encrypted, Options{}, refused(UnsupportedFormat, "encrypted"))
	for _, c := range cases {
		everyWay(t, c.file, Options{}, refused(ExternalFile, c.cause))
	}
	t.Setenv("PATH", t.TempDir()) // the refusal comes before qemu-img is so much as looked for
	for _, c := range cases {
		refused(ExternalFile, c.cause)(t, importFile(t, writeFile(t, c.file), Options{}))
	}
}

func TestConversionFails(t *testing.T) {
	file := convertedFormats[4].of(t, noise(1, 1<<20))
	file[70]++ // the footer's checksum no longer holds
	everyWay(t, file, Options{}, refused(InvalidImage, "checksum"))
	t.Setenv("PATH", t.TempDir())
	everyWay(t, file, Options{}, refused(ConverterMissing, "qemu-utils"))
}

func TestWrappers(t *testing.T) {
	t.Run("programs", testWrappers)
	t.Run("libraries", func(t *testing.T) {
		withoutUnpackers(t)
		testWrappers(t)
	})
}

// withoutUnpackers leaves xz and bzip2 to the libraries, as on a machine that lacks the programs.
func withoutUnpackers(t testing.TB) {
	xz, bzip2 := xzProgram, bzip2Program
	xzProgram, bzip2Program = []string{"no-such-xz"}, []string{"no-such-bzip2"}
	t.Cleanup(func() { xzProgram, bzip2Program = xz, bzip2 })
}

func testWrappers(t *testing.T) {
	content := append(noise(1, 512), bytes.Repeat([]byte("text"), 20<<10)...)
	for _, command := range compressors {
		t.Run(command[0], func(t *testing.T) {
			compress := func(p []byte) []byte { return pipe(t, p, command[0], command[1:]...) }
			file := compress(content)
			everyWay(t, append(compress(content[:700]), compress(content[700:])...), Options{}, imported("raw", content))
			everyWay(t, compress(file), Options{}, imported("raw", content))
			everyWay(t, compress(compress(file)), Options{}, refused(UnsupportedFormat, "times over"))
			everyWay(t, compress(nil), Options{}, refused(SourceEmpty, "empty"))
			everyWay(t, compress([]byte("<html>")), Options{}, refused(UnsupportedFormat, "HTML"))
			if command[0] != "gzip" {
				everyWay(t, append(bytes.Clone(file), "and then some other text"...), Options{}, refused(InvalidImage, command[0]))
			}

			path := writeFile(t, file)
			for cut := len(file) - 1; cut >= 10; cut -= 1 + (len(file)-cut)/16 {
				if err := os.Truncate(path, int64(cut)); err != nil {
					t.Fatal(err)
				}
				refused(SourceTruncated, command[0])(t, importFile(t, path, Options{}))
			}
			file[len(file)/2] ^= 1
			if o := importFile(t, writeFile(t, file), Options{}); o.err == nil {
				t.Error("a flipped bit went unnoticed")
			}
		})
	}
	everyWay(t, wholeSectors(pipe(t, content, "gzip"), 0), Options{}, imported("raw", content))
	everyWay(t, pipe(t, content, "xz", "-T2", "--block-size=16k", "--check=sha256", "--x86", "--lzma2=preset=0"), Options{}, imported("raw", content))
	everyWay(t, append([]byte("\x5a\x2a\x4d\x18\x01\x00\x00\x00x"), pipe(t, content, "zstd")...), Options{}, imported("raw", content))
	everyWay(t, append([]byte("\x5a\x2a\x4d\x18\x01\x00\x00\x00x"), pipe(t, content, "lz4")...), Options{}, imported("raw", content))
	for _, flags := range [][]string{{"-l"}, {"-BD", "-B4", "-BX"}, {"--no-frame-crc"}} {
		everyWay(t, pipe(t, content, "lz4", flags...), Options{}, imported("raw", content))
	}
	everyWay(t, pipe(t, content, "xz", "--lzma2=preset=0,dict=192MiB"), Options{}, refused(UnsupportedFormat, "window"))
}

func TestWrappersOverTheLimits(t *testing.T) {
	const zstdMagic = "\x28\xb5\x2f\xfd"
	window := fmt.Appendf(nil, "%s\x00%s\x01\x00\x00", zstdMagic, []byte{21 << 3}) // 2 GiB
	everyWay(t, window, Options{}, refused(UnsupportedFormat, "window"))
	everyWay(t, le.AppendUint64([]byte(zstdMagic+"\xc0\x00"), 1<<50), Options{}, refused(SourceTooLarge, "64 TiB"))
	vdi := convertedFormats[2].of(t, noise(1, 512))
	le.PutUint64(vdi[368:], 0)
	everyWay(t, vdi, Options{}, refused(SourceEmpty, "empty"))
}
