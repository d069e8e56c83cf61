// Package nvcache is a non-volatile write cache, after Haining and Long, "Management Policies for Non-Volatile Write
// Caches" (1999). Writes are absorbed on a fast device and destaged later, a track at a time, so that the disk behind
// sees fewer and larger writes.
//
// The cache has three parts. The core keeps tracks on a dirty and a clean list, and decides when to destage (a policy)
// and what (an order); it does no I/O and is told the time. The log is a ring of records in one preallocated file, and
// the only place where cached data lives: the core holds positions in it. The destager copies tracks from the log to
// each volume's [Backing], and then lets the log forget them.
//
// A write that has returned survives a killed process. One followed by [Volume.Flush] survives power loss. Damage to
// a sector of the cache's files costs at most the few sectors of one volume that it held, and is never read as data.
package nvcache

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/paceline-io/paceline/pkg/disk"
)

// MinBytes is the size of the smallest cache.
const MinBytes = 64 << 10

var (
	// ErrCorrupt means that data which had been acknowledged is damaged or gone.
	ErrCorrupt = errors.New("the write cache is corrupt")
	// ErrForeign means that the cache's file is stamped with another store's ID.
	ErrForeign = errors.New("the write cache belongs to another store")
	// ErrClosed means that the cache was closed or the volume discarded.
	ErrClosed = errors.New("the volume is closed")
)

// ID names a volume or a cache. It must never be used for another.
type ID [16]byte

// NewID returns a random ID.
func NewID() ID {
	var id ID
	_, _ = rand.Read(id[:]) // never fails
	return id
}

// String returns the ID in hexadecimal.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Settings are what can change while a cache is open.
type Settings struct {
	// Bytes is how much data the cache holds. Its log is twice as large, for headers and overwritten records, and the
	// receipts beside it take another eighth.
	Bytes int64
	Cleaning
	// Model is that of the disk behind the cache. Its tracks are the unit of destaging.
	Model disk.Model
}

var errTooSmall = errors.New("a write cache must hold a sector")

func (s Settings) check() error {
	if s.Bytes < MinBytes || s.Bytes > 1<<50 {
		return fmt.Errorf("a write cache of %d bytes is out of range: it must be from 64 KiB to 1 PiB", s.Bytes)
	}
	return cmp.Or(s.Check(), s.Model.Check())
}

// trackSize is the model's, in the whole sectors that volumes are written in.
func (s Settings) trackSize() int64 {
	return max(disk.SectorSize, s.Model.TrackBytes()&^(disk.SectorSize-1))
}

func (s Settings) ringSize() int64 { return 2 * (s.Bytes &^ (blockSize - 1)) }

// Config describes a cache.
type Config struct {
	// FS holds the cache in its root, in files whose names start with "write-cache".
	FS disk.FS
	// StoreID is stamped in a new cache and must match in an existing one.
	StoreID string
	// Clock defaults to the system's.
	Clock disk.Clock
	// SinceRead says how long the disk behind the cache has been without a read. If it is nil, that is for ever.
	SinceRead func() time.Duration
	// PutAside, unless it is nil, has Open rename a cache that is corrupt or another store's, and make a new one. It is
	// told the cause and the file's new name. A store's own file is taken back when the store returns.
	PutAside func(cause error, name string)
	Settings
}

// Cache is a write cache shared by many volumes. It is safe for concurrent use.
type Cache struct {
	fs        disk.FS
	clock     disk.Clock
	log       *log
	sinceRead func() time.Duration

	// A goroutine that needs both turns takes appending first. Destaging never appends, so whoever waits for room
	// can always make it.
	appending turn
	destaging turn
	buffer    []byte // belongs to the destaging turn

	wake    chan struct{} // tells the background destager to look for work; closed by Close
	stopped chan struct{}

	mu        sync.Mutex
	core      *core
	settings  Settings
	idleAfter time.Duration  // of the settings' model
	volumes   map[ID]*Volume // attached, or with records in the log
	parked    map[ID]bool
	indexed   int64 // every record before this position is in the core
	overwrote int64 // the end of the last record that took the place of dirty or lost bytes
	closed    bool
	stats     Stats
}

// Open creates the cache or recovers it, in time bounded by its size. Recovered writes wait for [Cache.Attach].
func Open(config Config) (*Cache, error) {
	c, err := open(config)
	if config.PutAside == nil || !errors.Is(err, ErrCorrupt) && !errors.Is(err, ErrForeign) {
		return c, err
	}
	name, failure := putAside(config.FS, err)
	if failure != nil {
		return nil, errors.Join(err, failure)
	}
	config.PutAside(err, name)
	return open(config)
}

func open(config Config) (*Cache, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	if config.Clock == nil {
		config.Clock = disk.SystemClock{}
	}
	l, err := openLog(config.FS, config.StoreID, config.ringSize())
	if err != nil {
		return nil, err
	}
	c := &Cache{
		fs: config.FS, clock: config.Clock, log: l,
		appending: newTurn(), destaging: newTurn(),
		wake: make(chan struct{}, 1), stopped: make(chan struct{}),
		sinceRead: config.SinceRead,
		settings:  config.Settings, idleAfter: idleAfter(config.Model),
		volumes: map[ID]*Volume{},
	}
	c.core = newCore(l.ring.Load()/2, config.trackSize(), config.Cleaning, liveDrive{c})
	if c.parked, err = findParked(c.fs); err == nil {
		err = l.replay(bootOf(c.fs), c.indexReplayed)
	}
	if err != nil {
		return nil, errors.Join(err, l.close())
	}
	c.indexed = l.head.Load()
	go c.destageInBackground()
	return c, nil
}

// ID identifies the cache from its creation on. A volume that was attached under another ID has lost writes.
func (c *Cache) ID() ID { return c.log.label.ID }

// Attach connects a volume to its backing, together with whatever the cache holds for it from an earlier run. If some
// of that is lost, it refuses with [ErrCorrupt] unless the backing is a [CheckedBacking].
func (c *Cache) Attach(id ID, backing Backing) (*Volume, error) {
	c.mu.Lock()
	parked := c.parked[id]
	known := c.volumes[id] != nil || parked
	c.mu.Unlock()
	if known { // a new volume need not wait for the destager
		c.destaging.take()
		defer c.destaging.give()
		if err := c.unpark(id, backing); err != nil {
			return nil, err
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, ErrClosed
	}
	v := c.volume(id)
	if v.backing != nil || v.broken != nil {
		return nil, fmt.Errorf("volume %s is already attached to the write cache", id)
	}
	if len(v.losses) > 0 {
		if _, checked := backing.(CheckedBacking); !checked {
			return nil, lossError(v.losses[0].span)
		}
		c.wakeDestager()
	}
	if parked { // its file may have held losses whose records are still in the log
		v.doubted = c.indexed
	}
	v.backing, v.failure = backing, nil
	return v, nil
}

// Recovered ends recovery. It parks the writes of volumes that nobody attached: they move to a file of their own, where
// they take no room from others and a later Attach finds them. Then it applies the size given to Open. After an error
// nothing is lost, the cache remains usable, and Recovered may be called again.
func (c *Cache) Recovered() error {
	c.destaging.take()
	_, err := c.destage(goal{unattached: true})
	c.destaging.give()
	if err != nil {
		return err
	}
	return c.reshape()
}

// Configure applies new settings. Orders, policies and thresholds apply at once. A new size or track size holds
// writes back while everything is destaged; if that fails the old ones stay in force until the next call.
func (c *Cache) Configure(s Settings) error {
	if err := s.check(); err != nil {
		return err
	}
	c.mu.Lock()
	c.settings, c.idleAfter = s, idleAfter(s.Model)
	c.core.cleaning = s.Cleaning
	c.wakeDestager()
	c.mu.Unlock()
	return c.reshape()
}

// shape returns the settings, and whether their sizes are in force.
func (c *Cache) shape() (Settings, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.settings, c.settings.ringSize() == 2*c.core.capacity && c.settings.trackSize() == c.core.trackSize
}

func (c *Cache) reshape() error {
	if _, done := c.shape(); done {
		return nil
	}
	c.appending.take()
	defer c.appending.give()
	c.destaging.take()
	defer c.destaging.give()
	s, done := c.shape()
	if done {
		return nil
	}
	_, err := c.destage(goal{everything: true})
	for settle := c.unreadableSettler(); errors.Is(err, errUnreadable); {
		if worked, _ := settle(); !worked {
			break
		}
		_, err = c.destage(goal{everything: true})
	}
	if err == nil {
		err = c.log.resize(s.ringSize())
	}
	if err != nil {
		return fmt.Errorf("resize the write cache to %d bytes: %w", s.Bytes, err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.core.capacity, c.core.trackSize = s.ringSize()/2, s.trackSize()
	return nil
}

// Discard forgets a volume's writes for good, whether or not it is attached. Its backing is not used after the call.
// The caller must already have made sure that the ID is never attached again.
func (c *Cache) Discard(id ID) error {
	c.destaging.take()
	c.mu.Lock()
	v, parked, closed := c.volumes[id], c.parked[id], c.closed
	if v != nil && !closed {
		c.forget(v)
	}
	c.mu.Unlock()
	var err error
	if closed {
		err = ErrClosed
	} else if parked {
		err = c.removeParked(id)
	}
	c.destaging.give()
	if err != nil || (v == nil && !parked) {
		return err
	}
	// Without this record a restart would park the volume's writes, which wastes space and harms nothing. So a full
	// or failed log does not keep a volume from being deleted.
	if _, err := c.append(context.Background(), nil, record{kind: kindDiscard, volume: id}, nil, new(writeTally)); err == nil {
		_ = c.log.syncTo(context.Background(), c.log.head.Load())
	}
	return nil
}

// Close makes every write durable in the log and closes it. It destages nothing.
func (c *Cache) Close() error {
	c.mu.Lock()
	closed := c.closed
	if !closed {
		c.closed = true
		close(c.wake)
	}
	c.mu.Unlock()
	if closed {
		return nil
	}
	<-c.stopped
	c.appending.take()
	defer c.appending.give()
	c.destaging.take()
	defer c.destaging.give()
	tail := c.oldestNeeded()
	c.noteFlushes(tail)
	c.log.closed = true
	c.log.receipts.sync()
	return errors.Join(c.log.syncTo(context.Background(), c.log.head.Load()), c.checkpoint(tail), c.log.close())
}

// volume finds or adds a volume. The caller holds mu.
func (c *Cache) volume(id ID) *Volume {
	v := c.volumes[id]
	if v == nil {
		v = &Volume{cache: c, id: id, writing: newTurn(), tracks: map[int64]*track{}}
		c.volumes[id] = v
	}
	return v
}

// forget drops all that is known of a volume. The caller holds mu.
func (c *Cache) forget(v *Volume) {
	for _, t := range v.tracks {
		c.core.drop(t)
	}
	v.zeroes, v.losses, v.gone = nil, nil, true
	delete(c.volumes, v.id)
}
