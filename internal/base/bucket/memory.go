package bucket

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"
)

// Memory is a Bucket for simulations, which also works in virtual time. The zero value is empty.
type Memory struct {
	mu      sync.Mutex
	objects map[string]memoryObject
}

type memoryObject struct {
	data     []byte
	modified time.Time
}

func (m *Memory) find(ctx context.Context, key string) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	object, found := m.objects[key]
	if !found && ctx.Err() == nil {
		return nil, fmt.Errorf("%s: %w", key, ErrNotFound)
	}
	return object.data, ctx.Err()
}

// Get implements Bucket.
func (m *Memory) Get(ctx context.Context, key string) ([]byte, error) {
	data, err := m.find(ctx, key)
	return bytes.Clone(data), err
}

// GetRange implements Bucket.
func (m *Memory) GetRange(ctx context.Context, key string, offset, length int64) ([]byte, error) {
	data, err := m.find(ctx, key)
	if err != nil {
		return nil, err
	}
	if offset+length > int64(len(data)) {
		return nil, fmt.Errorf("%s: %w", key, io.ErrUnexpectedEOF)
	}
	return bytes.Clone(data[offset : offset+length]), nil
}

// Put implements Bucket.
func (m *Memory) Put(ctx context.Context, key string, data []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.objects == nil {
		m.objects = map[string]memoryObject{}
	}
	m.objects[key] = memoryObject{bytes.Clone(data), time.Now()}
	return nil
}

// Delete implements Bucket.
func (m *Memory) Delete(ctx context.Context, key string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.objects, key)
	return nil
}

// List implements Bucket.
func (m *Memory) List(ctx context.Context, folder string) (list []Object, _ error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for key, object := range m.objects {
		if strings.HasPrefix(key, folder) {
			list = append(list, Object{Key: key, Size: int64(len(object.data)), Modified: object.modified})
		}
	}
	slices.SortFunc(list, func(a, b Object) int { return strings.Compare(a.Key, b.Key) })
	return list, ctx.Err()
}
