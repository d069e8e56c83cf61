// Package catalog is what the `paceline image` commands work on: the images of a namespace in a cluster, or those of
// a local pool.
package catalog

import (
	"context"
	"io"

	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/image/source"
)

// Ready is the State of an image that can be used.
const Ready = "Ready"

// StandardInput is the source that stands for ImportOptions.Stdin.
const StandardInput = "-"

// Image describes an image.
type Image struct {
	Name         string       `json:"name"`
	Digest       image.Digest `json:"digest,omitzero"`
	VirtualBytes int64        `json:"virtualBytes"`
	StoredBytes  int64        `json:"storedBytes"`
	// State is Ready, or the reason why the image is not.
	State string `json:"state"`
}

// ImportOptions accompanies an import. The functions may be nil.
type ImportOptions struct {
	// Checksum and Member are as in source.Options.
	Checksum, Member string
	Stdin            io.Reader
	// Credentials are for a local pool. A cluster takes the name of a Secret.
	Credentials source.Credentials
	Secret      string
	// CA, Architecture and PlainHTTP are as in source.Options.
	CA           []byte
	Architecture string
	PlainHTTP    bool
	// Progress is told how much is done. total is 0 while it is unknown.
	Progress func(done, total int64)
	Warn     func(message string)
}

// Catalog is a set of named images.
type Catalog interface {
	// Import returns once every copy of the image is durable.
	Import(ctx context.Context, name, source string, options ImportOptions) (Image, error)
	// Export writes an image to a sparse raw file, which appears, or is replaced, only once it is whole.
	Export(ctx context.Context, name, path string, progress func(done, total int64)) error
	List(ctx context.Context) ([]Image, error)
	Delete(ctx context.Context, name string) error
	// Reset empties the nodes' caches of an image, deletes its profiles, or both, and returns once every node has.
	Reset(ctx context.Context, name string, caches, profiles bool) error
}
