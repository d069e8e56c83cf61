package local

import (
	"context"
	"errors"
	"os"
	"strings"

	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/pkg/image/source"
)

// importAttempts bounds how often an import starts because its source has changed under it.
const importAttempts = 3

// Import implements catalog.Catalog. The source is a file, standard input, a URL or a reference to a registry. A download whose file is replaced
// starts again, as it would in a cluster. In a pool with a bucket, it returns once the image is there too.
func (p *Pool) Import(ctx context.Context, name, location string, options catalog.ImportOptions) (catalog.Image, error) {
	if options.Secret != "" {
		return catalog.Image{}, errors.New("a local pool has no Secrets: use --password-file, --token-file or --pull-secret-file")
	}
	for attempt := 1; ; attempt++ {
		img, err := p.importOnce(ctx, name, location, options)
		if err == nil {
			return img, p.awaitUpload(ctx, name, options.Warn)
		}
		fault, ok := errors.AsType[*source.Error](err)
		if !ok || fault.Reason != source.SourceChanged || !isURL(location) || attempt == importAttempts {
			return img, err
		}
		if options.Warn != nil {
			options.Warn(err.Error() + "; starting again")
		}
	}
}

func isURL(location string) bool { return strings.Contains(location, "://") }

func (p *Pool) openSource(ctx context.Context, location string, options catalog.ImportOptions) (*source.Source, error) {
	o := source.Options{
		Checksum: options.Checksum, Member: options.Member, ScratchDir: p.dir, Progress: options.Progress,
		Credentials: options.Credentials, CA: options.CA, Architecture: options.Architecture, PlainHTTP: options.PlainHTTP,
	}
	switch {
	case location == catalog.StandardInput:
		return source.OpenReader(ctx, "standard input", options.Stdin, -1, o)
	case isURL(location):
		return source.OpenURL(ctx, location, o)
	}
	return source.OpenFile(ctx, location, o)
}

// sourceOptions are those options of an import without which its source may give another disk, or none.
type sourceOptions struct {
	Checksum     string `json:"checksum,omitempty"`
	Member       string `json:"member,omitempty"`
	Architecture string `json:"architecture,omitempty"`
}

// repairSource is where an image can be imported from again. The zero value means nowhere.
type repairSource struct {
	location string
	options  sourceOptions
}

// repairSourceOf leaves out pipes, devices and the names of a process's own descriptors.
func repairSourceOf(location string, options catalog.ImportOptions) repairSource {
	if !isURL(location) {
		info, err := os.Stat(location)
		ownDescriptor := location == os.Stdin.Name() || strings.HasPrefix(location, "/dev/fd/") || strings.HasPrefix(location, "/proc/")
		if location == catalog.StandardInput || ownDescriptor || err != nil || !info.Mode().IsRegular() {
			return repairSource{}
		}
	}
	return repairSource{location, sourceOptions{options.Checksum, options.Member, options.Architecture}}
}

func (o sourceOptions) forImport() catalog.ImportOptions {
	return catalog.ImportOptions{Checksum: o.Checksum, Member: o.Member, Architecture: o.Architecture}
}
