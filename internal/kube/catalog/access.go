package catalog

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/paceline-io/paceline/pkg/image/source"
)

// maxSecretSize is that of a Kubernetes Secret.
const maxSecretSize = 1 << 20

// AccessFiles names the files that hold what a source needs to let an import in. Any name may be empty.
type AccessFiles struct {
	Username, Password, Token, PullSecret, CA string
	// Optional passes over the files that do not exist or are empty.
	Optional bool
}

// Read returns the credentials and the CA bundle.
func (f AccessFiles) Read() (c source.Credentials, ca []byte, err error) {
	read := func(path string) string {
		if path == "" || err != nil {
			return ""
		}
		var text string
		if text, err = ReadSecret(path); f.Optional && errors.Is(err, fs.ErrNotExist) {
			err = nil
		} else if err == nil && text == "" && !f.Optional {
			err = fmt.Errorf("%s is empty", path)
		}
		return text
	}
	c = source.Credentials{
		Username: read(f.Username), Password: read(f.Password), Token: strings.TrimSpace(read(f.Token)),
		DockerConfig: []byte(read(f.PullSecret)),
	}
	ca = []byte(read(f.CA))
	return c, ca, err
}

// ReadChecksum returns the text of the file that a checksum names, or else the checksum itself.
func ReadChecksum(checksum string) (string, error) {
	if info, err := os.Stat(checksum); err != nil || info.IsDir() {
		return checksum, nil //nolint:nilerr // it is no path
	}
	text, err := ReadSecret(checksum)
	if err == nil && text == "" {
		err = fmt.Errorf("%s is empty", checksum)
	}
	return text, err
}

// ReadSecret returns the text of a file or a pipe, without the byte order mark and line end that editors and shells
// add. Spaces stay, since a password may end in one.
func ReadSecret(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), maxSecretSize+1))
	text := strings.TrimRight(string(content), "\r\n")
	switch {
	case err != nil:
		return "", err
	case len(content) > maxSecretSize:
		return "", fmt.Errorf("%s is longer than %d bytes", path, maxSecretSize)
	case strings.Contains(text, "\x00"):
		return "", fmt.Errorf("%s is not text; save it as UTF-8", path)
	}
	return text, nil
}
