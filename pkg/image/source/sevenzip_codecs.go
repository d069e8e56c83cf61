package source

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"runtime"
	"sync"

	"github.com/bodgit/sevenzip"
	"github.com/stangelandcl/ppmd"
	"github.com/ulikunitz/xz/lzma"
)

// maxDictionary bounds the memory of a codec in a 7z or a zip. It covers `7z a -mx=9`.
const maxDictionary = 256 << 20

// sevenZipDecoder returns size bytes from r, which was compressed with the given properties.
type sevenZipDecoder func(properties []byte, size uint64, r *bufio.Reader) (io.Reader, error)

// registerSevenZipCodecs replaces those of the library's codecs that allocate whatever an archive asks for, and adds
// Deflate64. The library keeps them for the whole process.
var registerSevenZipCodecs = sync.OnceFunc(func() {
	for id, decode := range map[string]sevenZipDecoder{
		"\x03\x01\x01":     decodeLZMA,
		"\x21":             decodeLZMA2,
		"\x03\x04\x01":     decodePPMd,
		"\x04\x01\x09":     func(_ []byte, _ uint64, r *bufio.Reader) (io.Reader, error) { return decodeDeflate64(r) },
		"\x04\xf7\x11\x01": func(_ []byte, _ uint64, r *bufio.Reader) (io.Reader, error) { return decodeZstd(r) },
		"\x06\xf1\x07\x01": func([]byte, uint64, *bufio.Reader) (io.Reader, error) { return nil, encryptedArchive(sevenZipArchive) },
	} {
		sevenzip.RegisterDecompressor([]byte(id), decode.open)
	}
})

var errCodec = errors.New("a codec's properties are malformed")

func (decode sevenZipDecoder) open(properties []byte, size uint64, inputs []io.ReadCloser) (io.ReadCloser, error) {
	if len(inputs) != 1 {
		return nil, errCodec
	}
	if _, buffered := inputs[0].(io.ByteReader); !buffered { // only the archive's own bytes come buffered
		return nil, fault(UnsupportedFormat, "the 7z archive has one compression on top of another; unpack it with `7z x FILE`")
	}
	r, err := decode(properties, size, bufio.NewReaderSize(inputs[0], 64<<10))
	if err != nil {
		return nil, err
	}
	decoder := &sevenZipCodec{r}
	if running, ok := r.(*unpacker); ok {
		// The library keeps the decoders of a solid archive for reuse, and gives no way to close them.
		runtime.AddCleanup(decoder, func(u *unpacker) { go u.stop() }, running)
	}
	return decoder, nil
}

type sevenZipCodec struct{ io.Reader }

func (c *sevenZipCodec) Read(p []byte) (int, error) {
	defer runtime.KeepAlive(c)
	return c.Reader.Read(p)
}

func (c *sevenZipCodec) Close() error {
	if running, ok := c.Reader.(*unpacker); ok {
		running.stop()
	}
	return nil
}

// dictionarySize returns how much of a stated dictionary size bytes of output can use.
func dictionarySize(stated, size uint64) (int, error) {
	needed := max(min(stated, size), lzma.MinDictCap)
	if needed > maxDictionary {
		return 0, fault(UnsupportedFormat, "the archive needs a dictionary of over %d MiB; unpack it, or pack it with a smaller one", maxDictionary>>20)
	}
	return int(needed), nil
}

// decodeLZMA takes a byte of parameters and the size of the dictionary in four.
func decodeLZMA(properties []byte, size uint64, r *bufio.Reader) (io.Reader, error) {
	if len(properties) != 5 {
		return nil, errCodec
	}
	dictionary, err := dictionarySize(uint64(le.Uint32(properties[1:])), size)
	if err != nil {
		return nil, err
	}
	header := le.AppendUint64(le.AppendUint32([]byte{properties[0]}, uint32(dictionary)), size)
	return lzma.ReaderConfig{DictCap: dictionary}.NewReader(bufio.NewReader(io.MultiReader(bytes.NewReader(header), r)))
}

// decodeLZMA2 takes the size of the dictionary as one byte: 2 or 3 by its low bit, times a power of two by the others.
func decodeLZMA2(properties []byte, size uint64, r *bufio.Reader) (io.Reader, error) {
	const worthAProcess = 1 << 20
	if len(properties) != 1 || properties[0] > 40 {
		return nil, errCodec
	}
	dictionary, err := dictionarySize(uint64(2|properties[0]&1)<<(properties[0]/2+11), size)
	if err != nil {
		return nil, err
	}
	if size >= worthAProcess {
		if running := startUnpacker([]string{"xz", "--decompress", "--format=raw", fmt.Sprint("--lzma2=dict=", dictionary)}, r); running != nil {
			return running, nil
		}
	}
	return lzma.Reader2Config{DictCap: dictionary}.NewReader2(r)
}

// decodePPMd takes the order of the model in a byte and its memory in four.
func decodePPMd(properties []byte, size uint64, r *bufio.Reader) (io.Reader, error) {
	if len(properties) != 5 {
		return nil, errCodec
	}
	memory := uint64(le.Uint32(properties[1:]))
	if _, err := dictionarySize(memory, memory); err != nil {
		return nil, err
	}
	decoder, err := ppmd.NewH7zReader(r, int(properties[0]), int(memory), int(size))
	return &decoder, err
}
