package source

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"hash/crc32"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
)

// packed is a file to put in an archive.
type packed struct {
	name    string
	content []byte
}

// pack returns the archive that a command makes of the files, which have holes for their zeros. OUT is the archive.
func pack(t testing.TB, command string, files ...packed) []byte {
	t.Helper()
	dir, out := t.TempDir(), filepath.Join(t.TempDir(), "archive.out")
	args := strings.Fields(strings.Replace(command, "OUT", out, 1))
	for _, f := range files {
		path := filepath.Join(dir, f.name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		written := must(os.Create(path))
		for at := 0; at < len(f.content); at += 4096 {
			if block := f.content[at:min(at+4096, len(f.content))]; bytes.Count(block, []byte{0}) != len(block) {
				must(written.WriteAt(block, int64(at)))
			}
		}
		if err := written.Truncate(int64(len(f.content))); err != nil || written.Close() != nil {
			t.Fatal(err)
		}
		args = append(args, f.name)
	}
	testenv.NeedPrograms(t, args[0])
	for option, compressor := range map[string]string{"-I lz4": "lz4", "cJf ": "xz", "cjf ": "bzip2", "--zstd": "zstd"} {
		if args[0] == "tar" && strings.Contains(command, option) {
			testenv.NeedPrograms(t, compressor)
		}
	}
	run := exec.CommandContext(t.Context(), args[0], args[1:]...)
	run.Dir = dir
	if output, err := run.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", command, err, output)
	}
	return must(os.ReadFile(out))
}

// withMBR gives content one partition that ends at the given byte.
func withMBR(content []byte, end int) []byte {
	content = bytes.Clone(content)
	clear(content[:512])
	content[446+4] = 0x83
	le.PutUint32(content[446+8:], 1)
	le.PutUint32(content[446+12:], uint32(end/512-1))
	copy(content[510:], "\x55\xaa")
	return content
}

func partitionedDisk() []byte { return withMBR(sampleDisk(), len(sampleDisk())) }

// clutter is what lies beside a disk. Some of it is whole sectors, and has no signature either.
func clutter() []packed {
	return []packed{
		{"README", []byte("Read me.\n")}, {"empty", nil}, {"manual.pdf", noise(4, 2048)}, {"vm.nvram", noise(5, 1024)},
		{"__MACOSX/._disk.img", noise(6, 4096)}, {".DS_Store", noise(7, 6144)}, {"initrd.img", noise(8, 512)}, {"blob", noise(9, 512)},
	}
}

var archivers = []string{"tar -cf OUT", "zip -q OUT", "7z a -t7z -mx=1 OUT"}

func TestArchiveDialects(t *testing.T) {
	content := partitionedDisk()
	for _, command := range []string{
		"tar --format=v7 -cf OUT", "tar --format=ustar -cf OUT", "tar --format=oldgnu -Sczf OUT", "tar --format=gnu -V label -Scjf OUT",
		"tar --format=pax --sparse-version=0.0 -Scf OUT", "tar --format=pax --sparse-version=0.1 --zstd -Scf OUT",
		"tar --format=pax --sparse-version=1.0 -ScJf OUT", "tar -I lz4 -cf OUT", "bsdtar -czf OUT",
		"zip -q OUT", "zip -q -0 OUT", "zip -q -fz OUT", "zip -q -fd OUT", "zip -q -Z bzip2 OUT", "bsdtar --format=zip -cf OUT",
		"7z a -tzip -mx=1 -mm=lzma OUT", "7z a -tzip -mx=1 -mm=xz OUT", "7z a -tzip -mx=1 -mm=deflate64 OUT", "7z a -t7z -mx=1 -m0=deflate64 OUT",
		"7z a -t7z -mx=9 OUT", "7z a -t7z -mx=1 -ms=off -mhc=off OUT", "7z a -t7z -mx=1 -m0=lzma OUT", "7z a -t7z -m0=ppmd OUT",
		"7z a -t7z -mx=1 -m0=bzip2 OUT", "7z a -t7z -m0=copy OUT", "7z a -t7z -mx=1 -mf=bcj2 OUT", "bsdtar --format=7zip -cf OUT",
	} {
		t.Run(command, func(t *testing.T) {
			t.Parallel()
			files := slices.Insert(clutter(), 4, packed{"images/system", content})
			archive := pack(t, command, append(files, packed{"z.txt", []byte("last\n")})...)
			everyWay(t, archive, Options{Checksum: sha256Of(archive)}, warned("raw", content))
			refused(ChecksumMismatch, sha256Of(archive))(t, importFile(t, writeFile(t, archive), Options{Checksum: sha256Of(nil)}))
		})
	}
}

// warned expects an import with exactly one warning for each text, in order.
func warned(format string, content []byte, texts ...string) func(*testing.T, outcome) {
	check := imported(format, content)
	return func(t *testing.T, o outcome) {
		t.Helper()
		check(t, o)
		if !slices.EqualFunc(o.info.Warnings, texts, strings.Contains) {
			t.Fatalf("got the warnings %q, want %q", o.info.Warnings, texts)
		}
	}
}

func TestAppliances(t *testing.T) {
	content := partitionedDisk()
	vmdk, qcow2 := convertedFormats[1].of(t, content), must(os.ReadFile(convert(t, content, "qcow2")))
	ovf, manifest := packed{"vm.ovf", []byte("<Envelope/>")}, packed{"vm.mf", []byte("SHA256(vm.ovf)= 00\n")}
	metadata, vagrantfile := packed{"metadata.json", []byte(`{"provider": "libvirt"}`)}, packed{"Vagrantfile", []byte("# ruby\n")}
	ova := pack(t, "tar --format=ustar -cf OUT", ovf, packed{"disk1.vmdk", vmdk}, manifest)
	flat := convert(t, content, "vmdk", "-o", "subformat=monolithicFlat")
	for name, c := range map[string]struct {
		format string
		file   []byte
	}{
		"OVA":                   {"vmdk", ova},
		"OVA with a gzip disk":  {"vmdk", pack(t, "tar -cf OUT", ovf, packed{"disk1.vmdk.gz", pipe(t, vmdk, "gzip")})},
		"OVA in zip":            {"vmdk", pack(t, "zip -q OUT", packed{"vm.ova", ova}, metadata)},
		"libvirt box":           {"qcow2", pack(t, "tar -czf OUT", metadata, vagrantfile, packed{"box.img", qcow2})},
		"VirtualBox box":        {"vmdk", pack(t, "tar -czf OUT", vagrantfile, packed{"box-disk001.vmdk", vmdk}, ovf, metadata)},
		"raw in tar.gz":         {"raw", pack(t, "tar --format=oldgnu -Sczf OUT", packed{"disk.raw", content})},
		"raw in tar.xz":         {"raw", pack(t, "tar -ScJf OUT", packed{"disk.raw", content})},
		"VHDX in zip":           {"vhdx", pack(t, "zip -q OUT", packed{"disk.vhdx", convertedFormats[5].of(t, content)})},
		"qcow2 in 7z":           {"qcow2", pack(t, "7z a -t7z -mx=1 OUT", packed{"disk.qcow2", qcow2})},
		"qcow2 in bzip2":        {"qcow2", pipe(t, qcow2, "bzip2")},
		"bzip2 in tar":          {"raw", pack(t, "tar -cf OUT", packed{"system.bz2", pipe(t, withMBR(content, len(content)), "bzip2")})},
		"zip in xz":             {"raw", pipe(t, pack(t, "zip -q OUT", packed{"a", content}), "xz", "-0")},
		"zip from a pipe":       {"raw", pipe(t, content, "zip", "-q")},
		"tar in 7z":             {"raw", pack(t, "7z a -t7z -mx=1 OUT", packed{"a.tar", pack(t, "tar -cf OUT", packed{"a", content})})},
		"beside another zip":    {"qcow2", pack(t, "tar -cf OUT", packed{"tools.zip", pack(t, "zip -q OUT", ovf)}, packed{"a", qcow2})},
		"descriptor and extent": {"raw", pack(t, "zip -q OUT", packed{"a.vmdk", must(os.ReadFile(flat))}, packed{"a-flat.vmdk", content})},
		"a name like a magic":   {"raw", pack(t, "tar --format=v7 -cf OUT", packed{"BZh91AY&SY", content})},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			everyWay(t, c.file, Options{}, warned(c.format, content))
		})
	}
}

func TestOVAManifest(t *testing.T) {
	ovf, disk := packed{"vm.ovf", []byte("<Envelope/>")}, packed{"disk 1.img", withMBR(noise(1, 100<<10), 100<<10)}
	damaged := packed{disk.name, append(bytes.Clone(disk.content[:len(disk.content)-1]), ^disk.content[len(disk.content)-1])}
	for _, line := range []string{
		fmt.Sprintf("SHA1(disk 1.img)= %x\r\n", sha1.Sum(disk.content)), fmt.Sprintf("SHA256 (disk 1.img) = %X", sha256.Sum256(disk.content)),
	} {
		manifest := packed{"vm.mf", []byte("SHA1(vm.ovf)= 00\n" + line)}
		everyWay(t, pack(t, archivers[0], ovf, disk, manifest), Options{}, imported("raw", disk.content))
		everyWay(t, pack(t, archivers[0], ovf, manifest, disk), Options{}, imported("raw", disk.content))
		everyWay(t, pack(t, archivers[0], ovf, damaged, manifest), Options{}, refused(InvalidImage, "manifest"))
		everyWay(t, pack(t, archivers[0], ovf, manifest, damaged), Options{}, refused(InvalidImage, "manifest"))
	}
}

func TestManifestOfAnOVAPackedByHand(t *testing.T) {
	content := withMBR(noise(1, 4096), 4096)
	damaged := append(bytes.Clone(content[:4095]), ^content[4095])
	for _, line := range []string{
		fmt.Sprintf("SHA512(a.vmdk)= %x\n", sha512.Sum512(content)), fmt.Sprintf("\ufeffSHA2-256(a.vmdk)= %x\n", sha256.Sum256(content)),
	} {
		for _, folder := range []string{"", "vm/"} {
			manifest, ovf := packed{folder + "vm.mf", []byte(line)}, packed{folder + "vm.ovf", []byte("<Envelope/>")}
			everyWay(t, pack(t, archivers[0], packed{folder + "a.vmdk", content}, manifest, ovf), Options{}, imported("raw", content))
			everyWay(t, pack(t, archivers[0], packed{folder + "a.vmdk", damaged}, manifest, ovf), Options{}, refused(InvalidImage, "manifest"))
		}
	}
}

func TestMemberIsChosen(t *testing.T) {
	first, second := withMBR(noise(1, 4096), 4096), noise(2, 4096)
	for _, command := range archivers {
		t.Run(command, func(t *testing.T) {
			archive := pack(t, command, packed{"a.img", first}, packed{"notes.txt", []byte("text\n")}, packed{"old/b\n.raw", second})
			everyWay(t, archive, Options{}, refused(AmbiguousSource, `"a.img", "old/b\n.raw"`))
			everyWay(t, archive, Options{Member: "./a.img"}, imported("raw", first))
			everyWay(t, archive, Options{Member: "old/b\n.raw"}, imported("raw", second))
			everyWay(t, archive, Options{Member: "b\n.raw"}, imported("raw", second))
			everyWay(t, archive, Options{Member: "c.img"}, refused(SourceNotFound, `named "c.img"; its members are: "a.img"`))
			everyWay(t, archive, Options{Member: "notes.txt"}, refused(UnsupportedFormat, "plain text"))
			everyWay(t, pack(t, command, packed{"vm.ova", archive}), Options{Member: "a.img"}, imported("raw", first))

			everyWay(t, pack(t, command, append(clutter()[:7], packed{"data", second})...), Options{}, imported("raw", second))
			everyWay(t, pack(t, command, packed{"a", second}, packed{"b", second}), Options{}, refused(AmbiguousSource, `"a", "b"`))
			everyWay(t, pack(t, command, clutter()[0], packed{"tool", noise(1, 700)}), Options{}, refused(UnsupportedFormat, `no disk image, only "README", "tool"`))
		})
	}
	everyWay(t, first, Options{Member: "a.img"}, refused(SourceNotFound, "not an archive"))
}

func TestNamesAndLinksLeadNowhere(t *testing.T) {
	content, dir := noise(1, 4096), t.TempDir()
	outside, end := filepath.Join(dir, "outside.img"), make([]byte, 1024)
	everyWay(t, slices.Concat(file(outside, content), file("../up.txt", content), end), Options{ScratchDir: dir}, imported("raw", content))
	if left := must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("%v was written", left)
	}

	target := writeFile(t, content)
	for _, kind := range []byte{tar.TypeSymlink, tar.TypeLink} {
		link := entry(&tar.Header{Name: "latest.img", Typeflag: kind, Linkname: target}, nil)
		everyWay(t, slices.Concat(link, end), Options{}, refused(ExternalFile, "link"))
		everyWay(t, slices.Concat(link, file("a.img", content), end), Options{}, imported("raw", content))
		everyWay(t, slices.Concat(link, file("a.img", content), end), Options{Member: "latest.img"}, refused(ExternalFile, "link"))
	}
	link := filepath.Join(t.TempDir(), "latest.img")
	if err := os.Symlink(target, link); err != nil {
		t.Fatal(err)
	}
	for _, command := range []string{"zip -q -y OUT ", "7z a -t7z -snl OUT "} {
		everyWay(t, pack(t, command+link), Options{}, refused(ExternalFile, "link"))
	}
}

func TestRawInTarNeedsNoScratch(t *testing.T) {
	content := partitionedDisk()
	archive := pack(t, "tar -Sczf OUT", clutter()[0], packed{"disk.raw", content})
	everyWay(t, archive, Options{ScratchDir: filepath.Join(t.TempDir(), "absent")}, imported("raw", content))
}

func TestCutAndDamagedArchives(t *testing.T) {
	disk := packed{"disk.img", withMBR(noise(1, 100<<10), 100<<10)}
	for _, command := range append(archivers, "tar -czf OUT", "tar -cJf OUT", "zip -q -0 OUT", "7z a -t7z -m0=copy OUT") {
		t.Run(command, func(t *testing.T) {
			archive, o := pack(t, command, disk, clutter()[0]), Options{ScratchDir: t.TempDir()}
			end := len(bytes.TrimRight(archive, "\x00"))
			for _, cut := range []int{600, end / 2, 512 + len(disk.content), end - 30, end - 1} {
				if cut < end {
					everyWay(t, archive[:cut], o, refused(SourceTruncated, "truncated"))
				}
			}
			at := len(archive) / 2
			if command == archivers[0] { // a tar has a check only on its headers
				at = 512 + len(disk.content)
			}
			archive[at] ^= 1
			everyWay(t, archive, o, refused(InvalidImage, "damaged"))
			if left := must(os.ReadDir(o.ScratchDir)); len(left) > 0 {
				t.Errorf("%v is left", left)
			}
		})
	}
	unended := file(disk.name, disk.content)
	everyWay(t, unended, Options{}, refused(SourceTruncated, "no end marker"))
	everyWay(t, unended, Options{Checksum: sha256Of(unended)}, imported("raw", disk.content))
}

func TestArchivesThatAreNotRead(t *testing.T) {
	disk := packed{"disk.img", sampleDisk()}
	for command, cause := range map[string]string{
		"zip -q -P word OUT": "encrypted", "7z a -t7z -mx=1 -pword OUT": "encrypted", "7z a -t7z -mx=1 -pword -mhe=on OUT": "encrypted",
		"7z a -tzip -mm=ppmd OUT": "method 98", "bsdtar --format=newc -czf OUT": "cpio",
	} {
		everyWay(t, pack(t, command, disk), Options{}, refused(UnsupportedFormat, cause))
	}
}

func TestArchivesOverTheLimits(t *testing.T) {
	disk := packed{"disk.img", noise(1, 4096)}
	nested := disk
	for range maxArchives + 1 {
		nested = packed{"a.tar", pack(t, "tar -cf OUT", nested)}
	}
	everyWay(t, nested.content, Options{}, refused(UnsupportedFormat, "nested"))
	twice := packed{"disk.img.gz.gz", pipe(t, pipe(t, disk.content, "gzip"), "gzip")}
	everyWay(t, pack(t, "tar -czf OUT", twice), Options{}, refused(UnsupportedFormat, "times over"))

	var huge bytes.Buffer
	if err := tar.NewWriter(&huge).WriteHeader(&tar.Header{Name: "disk.img", Size: 65 << 40}); err != nil {
		t.Fatal(err)
	}
	everyWay(t, append(huge.Bytes(), noise(1, 2*headSize)...), Options{}, refused(SourceTooLarge, "64 TiB"))

	qcow2 := packed{"disk.qcow2", append(must(os.ReadFile(convert(t, disk.content, "qcow2"))), make([]byte, 2<<20)...)}
	for _, command := range append(archivers, "tar -Sczf OUT") {
		everyWay(t, pack(t, command, qcow2), Options{ScratchLimit: 1 << 20}, refused(SourceTooLarge, "scratch space"))
	}

	var many bytes.Buffer
	w := zip.NewWriter(&many)
	for i := range maxArchiveIndex / 60_000 {
		must(w.CreateHeader(&zip.FileHeader{Name: fmt.Sprint(i), Comment: strings.Repeat("x", 65_000)}))
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	everyWay(t, many.Bytes(), Options{}, refused(SourceTooLarge, "list of members"))
}

func TestSevenZipClaims(t *testing.T) {
	const gibibyte = "\xf0\x00\x00\x00\x40"
	archive := func(header string) []byte {
		start := le.AppendUint64(le.AppendUint64([]byte("7z\xbc\xaf\x27\x1c\x00\x04CRC."), 8), uint64(len(header)))
		start = le.AppendUint32(start, crc32.ChecksumIEEE([]byte(header)))
		return withSevenZipCRCs(slices.Concat(start, make([]byte, 8), []byte(header)))
	}
	// One stream of 8 bytes, which LZMA2 with a dictionary of 1 GiB turns into 1 GiB.
	const stream = "\x06\x00\x01\x09\x08\x00\x07\x0b\x01\x00\x01\x21\x21\x01\x24\x0c" + gibibyte + "\x00"
	everyWay(t, archive("\x17"+stream+"\x00"), Options{}, refused(SourceTooLarge, "list of members"))
	everyWay(t, archive("\x01\x04"+stream+"\x00\x05\x01\x11\x05\x00a\x00\x00\x00\x00\x00"), Options{}, refused(UnsupportedFormat, "dictionary"))
}
