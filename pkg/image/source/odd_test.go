package source

import (
	"bytes"
	"hash/crc32"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
)

func padded(content []byte, size int) []byte {
	return append(bytes.Clone(content), make([]byte, size-len(content))...)
}

// withGPT gives content the header of a GPT whose backup is in the last sector of a disk of that size.
func withGPT(content []byte, sector, size int) []byte {
	content = bytes.Clone(content)
	clear(content[:2*sector])
	header := content[sector:][:92]
	copy(header, "EFI PART")
	le.PutUint32(header[12:], 92)
	le.PutUint64(header[32:], uint64(size/sector-1))
	le.PutUint32(header[16:], crc32.ChecksumIEEE(header))
	return content
}

func TestGzipTrailer(t *testing.T) {
	content := partitionedDisk()
	file := pipe(t, content, "gzip", "-1")
	for _, trailer := range []string{"# signature\x00\x00\x22", "\x00\x00\x00{}", "x", strings.Repeat("long", 100_000)} {
		signed := append(bytes.Clone(file), trailer...)
		everyWay(t, signed, Options{Checksum: sha256Of(signed)}, warned("raw", content, "after the end of the gzip stream"))
	}
	everyWay(t, padded(file, len(file)+1000), Options{}, warned("raw", content))
	qcow2 := append(pipe(t, must(os.ReadFile(convert(t, content, "qcow2"))), "gzip", "-1"), "signature"...)
	everyWay(t, qcow2, Options{}, warned("qcow2", content, "9 bytes after"))

	short := withMBR(noise(1, 8192), 1<<20)
	first := pipe(t, short, "gzip")
	everyWay(t, append(bytes.Clone(first), "signature"...), Options{}, warned("raw", padded(short, 1<<20), "after the end", "padded"))

	// None of these is a signature: each is what remains of a second member.
	everyWay(t, append(bytes.Clone(first), 0x1f), Options{}, refused(SourceTruncated, "gzip"))
	everyWay(t, slices.Concat(first, []byte{0x1e}, first[1:]), Options{}, refused(InvalidImage, "gzip"))
	everyWay(t, slices.Concat(first, []byte("lost"), noise(2, 2*maxSignature)), Options{}, refused(SourceTruncated, "MBR"))
}

func TestOddDisksArePaddedOnlyWithProof(t *testing.T) {
	const size = 128 << 10
	for name, c := range map[string]struct {
		file []byte
		size int
	}{
		"not whole sectors":    {withMBR(noise(1, size+282), size), size + 512},
		"one byte short":       {withMBR(noise(1, size+511), size), size + 512},
		"partition not filled": {withMBR(noise(1, size+7), 2*size), 2 * size},
		"GPT without backup":   {withGPT(noise(1, size), 512, size+33*512), size + 33*512},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			whole, cut := warned("raw", padded(c.file, c.size), "padded with zeros"), refused(SourceTruncated, "checksum, which lifts")
			everyWay(t, c.file, Options{Checksum: sha256Of(c.file)}, whole)
			everyWay(t, c.file, Options{}, cut)
			everyWay(t, c.file, Options{Checksum: sha256Of(c.file), ChecksumComputed: true}, cut)
			everyWay(t, c.file, Options{Checksum: sha256Of(nil)}, refused(ChecksumMismatch, "checksum"))
			for _, command := range compressors {
				everyWay(t, pipe(t, c.file, command[0], command[1:]...), Options{}, whole)
			}
			for _, command := range [][]string{{"xz", "-0", "--check=none"}, {"zstd", "--no-check"}, {"lz4", "--no-frame-crc"}, {"lz4", "-l"}} {
				everyWay(t, pipe(t, c.file, command[0], command[1:]...), Options{}, cut)
			}
			disk := packed{"disk.img", c.file}
			everyWay(t, pack(t, "tar -cf OUT", disk), Options{}, cut)
			for _, command := range []string{"tar -czf OUT", archivers[1], archivers[2]} {
				everyWay(t, pack(t, command, disk), Options{}, whole)
			}
			whole(t, pull(t, containerDisk(file("disk/a", c.file)), Options{}))
		})
	}
}

func TestWhatIsNeverPadded(t *testing.T) {
	path := sparseFile(t, 4<<20, nil)
	testenv.Run(t, "mkfs.ext4", "-q", path)
	for _, c := range []struct {
		file  []byte
		check func(*testing.T, outcome)
	}{
		{must(os.ReadFile(path))[:3<<20], refused(SourceTruncated, "ext2/3/4")},
		{bytes.Repeat([]byte("a line\n"), 20_001), refused(UnsupportedFormat, "plain text")},
		{append([]byte("%PDF-1.7"), noise(1, 100_001)...), refused(UnsupportedFormat, "PDF")},
		{withGPT(noise(1, 4096), 512, 65<<40), refused(SourceTooLarge, "64 TiB")},
	} {
		everyWay(t, pipe(t, c.file, "gzip", "-1"), Options{}, c.check)
	}
}

func TestGPTForLargeSectors(t *testing.T) {
	content := withGPT(noise(1, 64<<10), 4096, 64<<10)
	everyWay(t, content, Options{}, warned("raw", content, "4096"))
	warned("qcow2", content, "4096")(t, importFile(t, convert(t, content, "qcow2"), Options{}))
}

func TestQcow2WithLazyRefcounts(t *testing.T) {
	testenv.NeedPrograms(t, "qemu-io")
	content := partitionedDisk()
	path := convert(t, content, "qcow2", "-o", "lazy_refcounts=on")
	// The writer kills itself after a flush.
	_ = exec.CommandContext(t.Context(), "qemu-io", "-f", "qcow2", "-t", "writethrough", "-c", "write -P 7 1M 64k", "-c", "flush", "-c", "sigraise 9", path).Run()
	copy(content[1<<20:], bytes.Repeat([]byte{7}, 64<<10))
	file := must(os.ReadFile(path))
	everyWay(t, file, Options{}, warned("qcow2", content, "dirty"))
	file[79] |= featureCorrupt
	everyWay(t, file, Options{}, refused(InvalidImage, "corrupt"))
}

// logFirstBlock moves the first 4 KiB of a VHDX's block table into an entry of its log, as a crash can leave them.
func logFirstBlock(file []byte) {
	const guid, page = "a log's own GUID", 4096
	seal := func(p []byte) {
		clear(p[4:8])
		le.PutUint32(p[4:], crc32.Checksum(p, crc32.MakeTable(crc32.Castagnoli)))
	}
	for _, at := range []int{64 << 10, 128 << 10} {
		copy(file[at+48:], guid)
		seal(file[at:][:page])
	}
	tableAt := le.Uint64(file[bytes.Index(file, []byte("\x66\x77\xc2\x2d\x23\xf6\x00\x42"))+16:])
	table, log := file[tableAt:][:page], file[le.Uint64(file[64<<10+72:]):][:1<<20]
	clear(log)
	entry, descriptor, data := log[:2*page], log[64:], log[page:]
	copy(entry, "loge")
	le.PutUint32(entry[8:], 2*page)
	le.PutUint64(entry[16:], 1) // the sequence number, which the descriptor and the data repeat
	le.PutUint32(entry[24:], 1)
	copy(entry[32:], guid)
	le.PutUint64(entry[48:], uint64(len(file)))
	le.PutUint64(entry[56:], uint64(len(file)))
	copy(descriptor, slices.Concat([]byte("desc"), table[page-4:], table[:8], le.AppendUint64(le.AppendUint64(nil, tableAt), 1)))
	copy(data, slices.Concat([]byte("data\x00\x00\x00\x00"), table[8:page-4], []byte{1, 0, 0, 0}))
	seal(entry)
	clear(table)
}

func TestVHDXWithPendingLog(t *testing.T) {
	content := partitionedDisk()
	file := convertedFormats[5].of(t, content)
	logFirstBlock(file)
	everyWay(t, file, Options{Checksum: sha256Of(file)}, warned("vhdx", content, "log was applied"))

	path := writeFile(t, file)
	imported("vhdx", content)(t, importFile(t, path, Options{}))
	if !bytes.Equal(must(os.ReadFile(path)), file) {
		t.Error("the user's file was changed")
	}
	refused(SourceTooLarge, "scratch space")(t, importFile(t, path, Options{ScratchLimit: 1 << 20}))
	refused(InvalidImage, "VHDX")(t, importFile(t, writeFile(t, file[:len(file)-1<<20]), Options{}))
}
