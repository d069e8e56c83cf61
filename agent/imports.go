package agent

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/agent/internal/copies"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/record"
	"github.com/paceline-io/paceline/pkg/image"
)

// importMemory is how long a complete import is reported if its image never turns up in the state.
const importMemory = 24 * time.Hour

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

func openImports(a *Agent) *imports {
	i := &imports{agent: a, saving: semaphore.NewWeighted(1), running: map[string]*Import{}, complete: map[string]completeImport{}}
	maps.Copy(i.complete, recall[map[string]completeImport](a, importsFile))
	return i
}

func (i *imports) report() []pool.Import {
	i.mu.Lock()
	defer i.mu.Unlock()
	for _, img := range i.agent.members.State().Images {
		delete(i.complete, img.ID)
	}
	maps.DeleteFunc(i.complete, func(_ string, c completeImport) bool { return time.Since(c.At) > importMemory })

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

func (i *imports) finish(ctx context.Context, result pool.Import) error {
	if err := i.saving.Acquire(ctx, 1); err != nil {
		return err
	}
	defer i.saving.Release(1)
	i.mu.Lock()
	i.complete[result.ImageID] = completeImport{Import: result, At: time.Now()}
	complete := maps.Clone(i.complete)
	i.mu.Unlock()
	return record.Write(i.agent.disk, importsFile, complete)
}

// Import receives one image. The agent verifies each chunk and builds the manifest itself, so the image consists of
// what this import sent and of nothing else. One goroutine uses it, and must call Close.
type Import struct {
	ctx      context.Context
	imports  *imports
	imageID  string
	writer   *copies.Writer
	cancel   context.CancelFunc
	progress pool.Import // guarded by imports.mu
}

// BeginImport starts to receive the image of the given ID. The import is abandoned when ctx ends, or when another of
// the same image begins.
func (a *Agent) BeginImport(ctx context.Context, imageID string) (*Import, error) {
	ctx, cancel := context.WithCancel(ctx)
	writer, err := copies.NewWriter(ctx, a.members)
	if err != nil {
		cancel()
		return nil, err
	}
	i := &Import{ctx: ctx, cancel: cancel, imports: a.imports, imageID: imageID, writer: writer, progress: pool.Import{ImageID: imageID}}
	a.imports.mu.Lock()
	defer a.imports.mu.Unlock()
	if earlier := a.imports.running[imageID]; earlier != nil {
		earlier.cancel()
	}
	a.imports.running[imageID] = i
	return i, nil
}

// ChunkSize returns the size that each chunk must have.
func (i *Import) ChunkSize() int { return i.writer.ChunkSize() }

// Add takes the chunk at an index, which must be greater than the one before. size is the image's, or 0 if that is
// not known yet, and serves only to report progress.
func (i *Import) Add(index int64, digest image.Digest, stored []byte, size int64) error {
	if err := i.writer.Add(index, digest, stored); err != nil {
		return err
	}
	done := index * int64(i.ChunkSize())
	if size < done {
		size = 0
	}
	i.imports.mu.Lock()
	defer i.imports.mu.Unlock()
	i.progress = pool.Import{ImageID: i.imageID, DoneBytes: done, VirtualBytes: size, StoredBytes: i.writer.StoredBytes()}
	return nil
}

// Finish completes an image of the given size, and returns once every copy of it is durable.
func (i *Import) Finish(size int64) (pool.Import, error) {
	digest, err := i.writer.Finish(size)
	if err != nil {
		return pool.Import{}, err
	}
	result := pool.Import{ImageID: i.imageID, DoneBytes: size, VirtualBytes: size, StoredBytes: i.writer.StoredBytes(), Digest: digest}
	return result, i.imports.finish(i.ctx, result)
}

// Close abandons the import unless it has finished.
func (i *Import) Close() {
	i.cancel()
	i.writer.Close()
	i.imports.mu.Lock()
	defer i.imports.mu.Unlock()
	if i.imports.running[i.imageID] == i {
		delete(i.imports.running, i.imageID)
	}
}
