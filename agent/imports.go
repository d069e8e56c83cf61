package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// importMemory is how long a complete import is kept if its image never turns up in the state.
	importMemory = 24 * time.Hour
	// keysLimit bounds the chunks of running imports that other nodes are told of. With more, their pins all stay.
	keysLimit = 1 << 19
	// runningLimit bounds the imports that an agent receives at once, and so the memory that tenants can make it use.
	runningLimit = 16
)

// imports is the agent's account of the images that it receives. The control plane takes an image's digest from here
// and never from the importer, which is the tenant's to tamper with.
type imports struct {
	agent  *Agent
	saving *semaphore.Weighted

	mu       sync.Mutex
	running  map[string]*Import        // by image ID
	complete map[string]completeImport // by image ID
}

type completeImport struct {
	Import pool.Import `json:"import"`
	At     time.Time   `json:"at"`
}

func openImports(a *Agent) (*imports, error) {
	i := &imports{agent: a, saving: semaphore.NewWeighted(1), running: map[string]*Import{}, complete: map[string]completeImport{}}
	complete, err := recall[map[string]completeImport](a, importsFile)
	maps.Copy(i.complete, complete)
	return i, err
}

// prune ends the imports that have a tombstone, and forgets those that the image index has taken over. An import that was to
// repair an image and brought other content stays, so that the control plane hears of that. The caller holds mu.
func (i *imports) prune() {
	state, page := i.agent.members.State(), i.agent.imageIndex.Page()
	for _, img := range state.Images {
		if i.complete[img.ID].Import.Digest == img.Digest {
			delete(i.complete, img.ID)
		}
	}
	maps.DeleteFunc(i.complete, func(id string, c completeImport) bool { return page.Deleted(id) || time.Since(c.At) > importMemory })
	for id, running := range i.running {
		if page.Deleted(id) {
			running.cancel(errDeleted)
			delete(i.running, id)
		}
	}
}

var errDeleted = errors.New("the image has been deleted")

func (i *imports) report() []pool.Import {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.prune()
	byImage := map[string]pool.Import{}
	for id, running := range i.running {
		byImage[id] = running.progress
	}
	for id, c := range i.complete {
		byImage[id] = c.Import
	}
	var list []pool.Import
	for _, id := range slices.Sorted(maps.Keys(byImage)) {
		list = append(list, byImage[id])
	}
	return list
}

// over reports whether an image needs its source no more, since it is complete or deleted.
func (i *imports) over(imageID string) bool {
	i.mu.Lock()
	defer i.mu.Unlock()
	_, complete := i.complete[imageID]
	return complete && i.running[imageID] == nil || i.agent.imageIndex.Page().Deleted(imageID) ||
		slices.ContainsFunc(i.agent.members.State().Images, func(img pool.Image) bool { return img.ID == imageID })
}

// roots returns the digests of the complete imports.
func (i *imports) roots() (roots []image.Digest) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.prune()
	for _, c := range i.complete {
		roots = append(roots, c.Import.Digest)
	}
	return roots
}

// keys returns those of the chunks that the running imports have sent.
func (i *imports) keys() (keys []uint64, _ error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.prune()
	for _, running := range i.running {
		if keys = append(keys, running.keys...); len(keys) >= keysLimit {
			return nil, fmt.Errorf("it is importing more than %d chunks", keysLimit)
		}
	}
	return keys, nil
}

func (i *imports) start(started *Import) error {
	i.mu.Lock()
	defer i.mu.Unlock()
	id := started.progress.ImageID
	if i.agent.imageIndex.Page().Deleted(id) {
		return errDeleted
	}
	if earlier := i.running[id]; earlier != nil {
		earlier.cancel(errors.New("another import of the image has begun"))
	} else if len(i.running) >= runningLimit {
		return fmt.Errorf("it is receiving %d images already", runningLimit)
	}
	i.running[id] = started
	return nil
}

// finish records a complete import, unless it has stopped counting as running: then a sweep may have taken its chunks.
func (i *imports) finish(finished *Import, result pool.Import) error {
	if err := i.saving.Acquire(finished.ctx, 1); err != nil {
		return context.Cause(finished.ctx)
	}
	defer i.saving.Release(1)
	i.mu.Lock()
	if i.running[result.ImageID] != finished {
		i.mu.Unlock()
		return context.Cause(finished.ctx)
	}
	i.complete[result.ImageID] = completeImport{Import: result, At: time.Now()}
	complete := maps.Clone(i.complete)
	i.mu.Unlock()
	return record.Write(i.agent.disk, importsFile, complete)
}
