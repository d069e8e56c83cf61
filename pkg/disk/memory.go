package disk

import (
	cryptorand "crypto/rand"
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
)

const (
	// memorySpace is the size that a Memory reports. It is not enforced.
	memorySpace = 1 << 40
	// maxUnsyncedChanges is when older changes to names become durable unasked, as under a journal's periodic commit.
	maxUnsyncedChanges = 1024
)

// Memory is an [FS] in memory that knows what has been synced. Files are sparse: holes and zeros take no space.
type Memory struct {
	mu       sync.Mutex
	root     *inode
	unsynced []change // oldest first
	boot     int      // counts crashes; a file opened in an earlier boot is dead
	bootID   string
}

// inode is a file if it has content, and otherwise a folder.
type inode struct {
	content *content
	names   map[string]*inode
	durable map[string]*inode
}

// A change is a set of links that a crash keeps or drops together.
type change []link

// link gives a name in a folder to an inode, or removes the name if to is nil.
type link struct {
	folder *inode
	name   string
	to     *inode
}

func (l link) applyTo(names map[string]*inode) {
	if l.to == nil {
		delete(names, l.name)
	} else {
		names[l.name] = l.to
	}
}

func (c change) commit() {
	for _, l := range c {
		l.applyTo(l.folder.durable)
	}
}

func newFolder() *inode { return &inode{names: map[string]*inode{}, durable: map[string]*inode{}} }

// NewMemory returns an empty file system.
func NewMemory() *Memory { return &Memory{root: newFolder(), bootID: cryptorand.Text()} }

// Crash cuts the power and brings it back. Of the names created, renamed or removed since their folder was synced, any
// may revert. Each sector written since its file was synced holds any one of the values that it has had since, so
// writes are dropped, reordered and torn. Open files fail from now on. Equal histories and seeds give equal results.
func (m *Memory) Crash(seed uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	random := rand.New(rand.NewPCG(seed, 0))
	for _, c := range m.unsynced {
		if random.IntN(2) == 0 {
			c.commit()
		}
	}
	m.unsynced = nil
	m.boot, m.bootID = m.boot+1, cryptorand.Text()
	m.root.crash(random, map[*inode]bool{m.root: true})
}

func (n *inode) crash(random *rand.Rand, seen map[*inode]bool) {
	if n.content != nil {
		n.content.crash(random)
		return
	}
	for _, name := range slices.Sorted(maps.Keys(n.durable)) {
		child := n.durable[name]
		if seen[child] { // a chain of renames survived in part
			delete(n.durable, name)
			continue
		}
		seen[child] = true
		child.crash(random, seen)
	}
	n.names = maps.Clone(n.durable)
}

// find returns the inode of a name.
func (m *Memory) find(op, name string) (*inode, error) {
	if err := checkName(op, name); err != nil {
		return nil, err
	}
	n := m.root
	if name == "." {
		return n, nil
	}
	for element := range strings.SplitSeq(name, "/") {
		if n.content != nil {
			return nil, &fs.PathError{Op: op, Path: name, Err: syscall.ENOTDIR}
		}
		if n = n.names[element]; n == nil {
			return nil, &fs.PathError{Op: op, Path: name, Err: syscall.ENOENT}
		}
	}
	return n, nil
}

func (m *Memory) findFolder(op, name string) (*inode, error) {
	n, err := m.find(op, name)
	if err == nil && n.content != nil {
		return nil, &fs.PathError{Op: op, Path: name, Err: syscall.ENOTDIR}
	}
	return n, err
}

// findLink returns a name's present link, which leads to nil if the name is free.
func (m *Memory) findLink(op, name string) (link, error) {
	if err := checkChild(op, name); err != nil {
		return link{}, err
	}
	folder, err := m.findFolder(op, path.Dir(name))
	if err != nil {
		return link{}, err
	}
	base := path.Base(name)
	return link{folder, base, folder.names[base]}, nil
}

func (m *Memory) apply(c ...link) {
	for _, l := range c {
		l.applyTo(l.folder.names)
	}
	if len(m.unsynced) == maxUnsyncedChanges {
		for _, old := range m.unsynced[:maxUnsyncedChanges/2] {
			old.commit()
		}
		m.unsynced = slices.Delete(m.unsynced, 0, maxUnsyncedChanges/2)
	}
	m.unsynced = append(m.unsynced, c)
}

// sync commits the changes to a folder, and the earlier ones to any folder that a rename ties to it.
func (m *Memory) sync(folder *inode) {
	folders := map[*inode]bool{folder: true}
	var due []change
	for i, c := range slices.Backward(m.unsynced) {
		if slices.ContainsFunc(c, func(l link) bool { return folders[l.folder] }) {
			for _, l := range c {
				folders[l.folder] = true
			}
			due, m.unsynced[i] = append(due, c), nil
		}
	}
	for _, c := range slices.Backward(due) {
		c.commit()
	}
	m.unsynced = slices.DeleteFunc(m.unsynced, func(c change) bool { return c == nil })
}

func (m *Memory) open(name string, n *inode) (File, error) {
	if n.content == nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: syscall.EISDIR}
	}
	return &memoryFile{memory: m, name: name, content: n.content, boot: m.boot}, nil
}

// Open implements [FS].
func (m *Memory) Open(name string) (File, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.find("open", name)
	if err != nil {
		return nil, err
	}
	return m.open(name, n)
}

// Create implements [FS].
func (m *Memory) Create(name string) (File, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	l, err := m.findLink("open", name)
	if err != nil {
		return nil, err
	}
	if l.to == nil {
		l.to = &inode{content: newContent()}
		m.apply(l)
	} else if l.to.content != nil {
		l.to.content.truncate(0)
	}
	return m.open(name, l.to)
}

// Remove implements [FS].
func (m *Memory) Remove(name string) error { return m.remove(name, false) }

// RemoveAll implements [FS].
func (m *Memory) RemoveAll(name string) error {
	if err := m.remove(name, true); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (m *Memory) remove(name string, all bool) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	l, err := m.findLink("remove", name)
	switch {
	case err != nil:
		return err
	case l.to == nil:
		return &fs.PathError{Op: "remove", Path: name, Err: syscall.ENOENT}
	case len(l.to.names) > 0 && !all:
		return &fs.PathError{Op: "remove", Path: name, Err: syscall.ENOTEMPTY}
	}
	m.unlink(l)
	return nil
}

// unlink removes a tree name by name, so that a crash can leave any part of it.
func (m *Memory) unlink(l link) {
	for _, name := range slices.Sorted(maps.Keys(l.to.names)) {
		m.unlink(link{l.to, name, l.to.names[name]})
	}
	m.apply(link{l.folder, l.name, nil})
}

// Rename implements [FS].
func (m *Memory) Rename(from, to string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	source, err := m.findLink("rename", from)
	if err != nil {
		return err
	}
	target, err := m.findLink("rename", to)
	switch {
	case err != nil:
		return err
	case source.to == nil:
		err = syscall.ENOENT
	case target.to != nil && target.to.content == nil:
		err = syscall.EEXIST
	case target.to != nil && source.to.content == nil:
		err = syscall.ENOTDIR
	case strings.HasPrefix(to, from+"/"):
		err = syscall.EINVAL
	default:
		m.apply(link{source.folder, source.name, nil}, link{target.folder, target.name, source.to})
		return nil
	}
	return &fs.PathError{Op: "rename", Path: from, Err: err}
}

// MkdirAll implements [FS].
func (m *Memory) MkdirAll(name string) error {
	if err := checkName("mkdir", name); err != nil || name == "." {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	folder := m.root
	for element := range strings.SplitSeq(name, "/") {
		if folder.names[element] == nil {
			m.apply(link{folder, element, newFolder()})
		}
		m.sync(folder)
		if folder = folder.names[element]; folder.content != nil {
			return &fs.PathError{Op: "mkdir", Path: name, Err: syscall.ENOTDIR}
		}
	}
	return nil
}

// SyncDir implements [FS].
func (m *Memory) SyncDir(name string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	folder, err := m.findFolder("sync", name)
	if err == nil {
		m.sync(folder)
	}
	return err
}

// ReadDir implements [FS].
func (m *Memory) ReadDir(name string) ([]Entry, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	folder, err := m.findFolder("readdir", name)
	if err != nil {
		return nil, err
	}
	entries := make([]Entry, 0, len(folder.names))
	for name, n := range folder.names {
		entries = append(entries, n.entry(name))
	}
	sortEntries(entries)
	return entries, nil
}

// Stat implements [FS].
func (m *Memory) Stat(name string) (Entry, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.find("stat", name)
	if err != nil {
		return Entry{}, err
	}
	return n.entry(path.Base(name)), nil
}

// Space implements [FS]. The total is 1 TiB, and only pages that hold data count as used.
func (m *Memory) Space() (total, free int64, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return memorySpace, memorySpace - m.root.used(), nil
}

func (n *inode) entry(name string) Entry {
	if n.content == nil {
		return Entry{Name: name, Dir: true}
	}
	return Entry{Name: name, Size: n.content.size}
}

func (n *inode) used() (bytes int64) {
	if n.content != nil {
		return int64(len(n.content.pages)) * pageSize
	}
	for _, child := range n.names {
		bytes += child.used()
	}
	return bytes
}
