package source

import (
	"context"
	"io"
	"net/http"
)

// openArtifact opens the disk among the layers of artifacts, each of which is a file. It looks at the start of each,
// and then fetches the one. With onlySure it passes over layers that nothing shows to be a disk.
func (s *Source) openArtifact(ctx context.Context, client *http.Client, layers []layer, wanted string, onlySure bool) error {
	var current layer
	stop := func() bool { return false }
	defer func() { stop() }()
	open := func() (content io.Reader, err error) {
		stop()
		content, stopNext, err := s.openBlob(ctx, client, current)
		if err == nil {
			stop = stopNext
		}
		return content, err
	}
	alone := len(layers) == 1
	choice := &selection{wanted: wanted, next: func() (*member, error) {
		if len(layers) == 0 {
			return nil, nil
		}
		current, layers = layers[0], layers[1:]
		m := current.member()
		m.open, m.expected = open, alone
		return m, nil
	}}

	var best layer
	bestLikelihood := notDisk
	for {
		m, l, _, err := choice.advance(ctx)
		if err != nil {
			return err
		}
		if m == nil {
			break
		}
		if l > bestLikelihood {
			best, bestLikelihood = current, l
		}
	}
	if onlySure && bestLikelihood != surelyDisk {
		return fault(UnsupportedFormat, "%w", errNoDisk)
	}
	if err := choice.result(); err != nil {
		return err
	}
	current = best
	content, err := open()
	if err != nil {
		return err
	}
	return s.openRegistryFile(ctx, best.member(), content, wanted)
}
