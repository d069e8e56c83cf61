package source

import (
	"bytes"
	"slices"
	"testing"
)

// inStreams compresses each piece of content by itself, as pbzip2 and bgzip do.
func inStreams(t *testing.T, content []byte, piece int, command ...string) (streams [][]byte) {
	for p := range slices.Chunk(content, piece) {
		streams = append(streams, pipe(t, p, command[0], command[1:]...))
	}
	return streams
}

func TestCutBetweenStreamsIsNotPadded(t *testing.T) {
	const size = 128 << 10
	content, cut := withMBR(noise(1, size+282), size), refused(SourceTruncated, "checksum, which lifts")
	for _, command := range append(compressors, []string{"lz4", "-BX", "-B4"}) {
		t.Run(command[0], func(t *testing.T) {
			streams := inStreams(t, content, 50_000, command...)
			everyWay(t, slices.Concat(streams...), Options{}, warned("raw", padded(content, size+512), "padded"))
			short := slices.Concat(streams[:2]...)
			everyWay(t, short, Options{}, cut)
			everyWay(t, short, Options{Checksum: sha256Of(short)}, warned("raw", padded(content[:100_000], size), "padded"))
			everyWay(t, slices.Concat(inStreams(t, noise(1, 1400), 700, command...)...), Options{}, cut)

			// A tar's end marker shows that no stream is missing.
			archive := append(file("disk.img", content[:100_000]), make([]byte, 1024)...)
			everyWay(t, slices.Concat(inStreams(t, archive, 50_000, command...)...), Options{}, warned("raw", padded(content[:100_000], size), "padded"))
		})
	}
}

func TestCompressedFileOnADiskIsNoSecondStream(t *testing.T) {
	for _, command := range append(compressors, []string{"lz4", "-BX", "-B4"}) {
		inner := pipe(t, noise(2, 5000), command[0], command[1:]...)
		content := withMBR(slices.Concat(noise(1, 4096), inner, noise(3, 200<<10), make([]byte, 300<<10)), 1<<20)
		everyWay(t, pipe(t, content, command[0], command[1:]...), Options{}, warned("raw", padded(content, 1<<20), "padded"))
	}
}

func TestDamagedGzipMemberIsNoTrailer(t *testing.T) {
	members := inStreams(t, noise(1, 3*4096), 4096, "gzip")
	clear(members[1][:512])
	everyWay(t, slices.Concat(members...), Options{}, refused(InvalidImage, "between two of its members"))

	content := noise(1, 4*maxSignature)
	members = inStreams(t, content, 2*maxSignature, "gzip")
	clear(members[1][:512])
	damaged := bytes.Join(members, nil)
	everyWay(t, damaged, Options{}, refused(InvalidImage, "rest of the disk"))
	everyWay(t, damaged, Options{Checksum: sha256Of(damaged)}, imported("raw", content[:2*maxSignature]))
}

func TestTarThatIsPaddedAfterItsCompression(t *testing.T) {
	check := func(t *testing.T) {
		for _, command := range [][]string{{"bzip2"}, {"zstd"}, {"lz4"}} {
			compress := func(p []byte) []byte { return append(pipe(t, p, command[0]), make([]byte, 10_000)...) }
			for _, size := range []int{4096, 2 * headSize} {
				content := withMBR(noise(1, size), size)
				unended := file("disk.img", content)
				whole := compress(append(bytes.Clone(unended), make([]byte, 1024)...))
				everyWay(t, whole, Options{Checksum: sha256Of(whole)}, warned("raw", content, "were ignored"))
				everyWay(t, compress(unended), Options{}, refused(InvalidImage, command[0]))
				everyWay(t, compress(content), Options{}, refused(InvalidImage, command[0]))
				whole[len(whole)-10_002] ^= 1 // in the stream's check
				everyWay(t, whole, Options{}, refused(InvalidImage, command[0]))
			}
		}
	}
	t.Run("programs", check)
	t.Run("bsdtar", func(t *testing.T) {
		content := partitionedDisk()
		archive := "@" + writeFile(t, append(file("disk.img", content), make([]byte, 1024)...))
		for _, flag := range []string{"--bzip2", "--zstd", "--lz4"} {
			everyWay(t, pipe(t, nil, "bsdtar", flag, "-cf", "-", archive), Options{}, imported("raw", content))
		}
	})
	t.Run("libraries", func(t *testing.T) {
		withoutUnpackers(t)
		check(t)
	})
}
