package source

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math"
	"strings"

	"github.com/bodgit/sevenzip"
)

// sevenZipMembers reads a 7z archive in its own order, so that a solid one is decompressed once.
type sevenZipMembers struct {
	files []*sevenzip.File
	// blocks holds the members of each block that was compressed as one.
	blocks map[int][]*sevenzip.File
	// reading is the content of opened, the last member that was.
	opened  *sevenzip.File
	reading io.ReadCloser
}

func newSevenZipMembers(file io.ReaderAt, length int64) (_ *sevenZipMembers, err error) {
	defer recoverSevenZip(&err)
	if err := checkSevenZipHeader(file, length); err != nil {
		return nil, err
	}
	registerSevenZipCodecs()
	archive, err := sevenzip.NewReader(file, length)
	if err != nil {
		return nil, sevenZipFault(err)
	}
	z := &sevenZipMembers{files: archive.File, blocks: map[int][]*sevenzip.File{}}
	for _, file := range z.files {
		if file.UncompressedSize > 0 {
			z.blocks[file.Stream] = append(z.blocks[file.Stream], file)
		}
	}
	return z, nil
}

func (z *sevenZipMembers) next() (*member, error) {
	for len(z.files) > 0 {
		file := z.files[0]
		z.files = z.files[1:]
		if file.Mode().IsDir() {
			continue
		}
		return &member{
			name: cleanName(file.Name), size: int64(min(file.UncompressedSize, math.MaxInt64)),
			link: file.Mode()&fs.ModeSymlink != 0, verified: file.CRC32 != 0,
			open: func() (io.Reader, error) { return z.open(file) },
		}, nil
	}
	return nil, nil
}

// open adds the check of the CRC, which the library leaves to its caller. A CRC of 0 stands for none.
func (z *sevenZipMembers) open(file *sevenzip.File) (_ io.Reader, err error) {
	defer recoverSevenZip(&err)
	if z.reading != nil && z.opened.Stream != file.Stream {
		if err := z.finishBlock(); err != nil {
			return nil, sevenZipFault(err)
		}
	}
	z.close()
	content, err := file.Open()
	if err != nil {
		return nil, sevenZipFault(err)
	}
	z.opened, z.reading = file, content
	sum := crc32.NewIEEE()
	return endsWith{io.TeeReader(sevenZipContent{content}, sum), func() error {
		if file.CRC32 != 0 && sum.Sum32() != file.CRC32 {
			return sevenZipFault(errors.New("a member does not match its CRC"))
		}
		return nil
	}}, nil
}

// finishBlock reads a solid block to its end. Until then the library keeps the block's decoder, with its dictionary.
func (z *sevenZipMembers) finishBlock() (err error) {
	block := z.blocks[z.opened.Stream]
	if len(block) < 2 {
		return nil
	}
	if last := block[len(block)-1]; last != z.opened {
		z.close()
		if z.reading, err = last.Open(); err != nil {
			return err
		}
	}
	_, err = io.Copy(io.Discard, z.reading)
	return err
}

func (z *sevenZipMembers) close() {
	if z.reading != nil {
		_ = z.reading.Close() // it was only read
		z.reading = nil
	}
}

type sevenZipContent struct{ io.Reader }

func (c sevenZipContent) Read(p []byte) (_ int, err error) {
	defer recoverSevenZip(&err)
	return explained{c.Reader, sevenZipFault}.Read(p)
}

// recoverSevenZip turns a panic into a refusal. The library and its codecs index by numbers that they read.
func recoverSevenZip(err *error) {
	if cause := recover(); cause != nil {
		*err = sevenZipFault(fmt.Errorf("%v", cause))
	}
}

func sevenZipFault(err error) error {
	if strings.Contains(err.Error(), "unsupported compression algorithm") { // the library tells only in words
		return fault(UnsupportedFormat, "the 7z archive uses a compression method that is not read; unpack it with `7z x FILE`")
	}
	// The file is known to have its full length, so data that ends early is damaged.
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("its data ends early")
	}
	return indexedFault(sevenZipArchive, err)
}
