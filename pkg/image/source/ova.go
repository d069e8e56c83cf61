package source

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"hash"
	"io"
	"path"
	"regexp"
	"strings"
)

// maxHashed bounds the members whose hashes are kept.
const maxHashed = 64

var (
	manifestLine   = regexp.MustCompile(`(?mi)^SHA(?:2?-)?(1|256|512) ?\((.*)\) ?= ?([0-9a-fA-F]+)\s*$`)
	vmdkName       = regexp.MustCompile(`(?i)\.vmdk` + compressedSuffix)
	manifestHashes = map[string]func() hash.Hash{"1": sha1.New, "256": sha256.New, "512": sha512.New}
)

// ovaMembers compares the disk of an OVA with its manifest, which is the only check on the content of a plain tar. An
// OVA should start with its descriptor, and have its manifest next or last. One that was packed by hand often starts
// with its VMDK. The members of other archives are not hashed.
type ovaMembers struct {
	members  nextMember
	isOVA    bool
	manifest [][]string                      // the submatches of manifestLine
	folder   string                          // the manifest's, from which its names lead
	hashed   map[string]map[string]hash.Hash // of the members that were read to their end, by name and by algorithm
}

func newOVAMembers(members nextMember) *ovaMembers {
	return &ovaMembers{members: members, hashed: map[string]map[string]hash.Hash{}}
}

func (o *ovaMembers) next() (*member, error) {
	m, err := o.members()
	switch {
	case err != nil:
		return nil, err
	case m == nil:
		return nil, o.verify()
	case m.link:
	case strings.EqualFold(path.Ext(m.name), ".ovf"):
		o.isOVA = true
	case strings.EqualFold(path.Ext(m.name), ".mf") && m.size <= headSize:
		return m, o.readManifest(m)
	case o.isOVA, len(o.manifest) > 0, vmdkName.MatchString(m.name):
		o.hashWhenRead(m)
	}
	return m, nil
}

func (o *ovaMembers) readManifest(m *member) error {
	content, err := m.open()
	if err != nil {
		return err
	}
	text, err := io.ReadAll(content)
	if lines := manifestLine.FindAllStringSubmatch(string(narrow(text)), -1); len(lines) > 0 {
		o.manifest, o.folder = lines, path.Dir(m.name)
	}
	m.open = func() (io.Reader, error) { return bytes.NewReader(text), nil }
	return err
}

// hashWhenRead uses the manifest's algorithm, or all three while the manifest is still to come.
func (o *ovaMembers) hashWhenRead(m *member) {
	algorithms, open := []string{"1", "256", "512"}, m.open
	for _, line := range o.manifest {
		if path.Join(o.folder, cleanName(line[2])) == m.name {
			algorithms = []string{line[1]}
		}
	}
	m.open = func() (io.Reader, error) {
		content, err := open()
		hashes := map[string]hash.Hash{}
		for _, algorithm := range algorithms {
			hashes[algorithm] = manifestHashes[algorithm]()
			content = io.TeeReader(content, hashes[algorithm])
		}
		return endsWith{content, func() error {
			if len(o.hashed) < maxHashed {
				o.hashed[m.name] = hashes
			}
			return nil
		}}, err
	}
}

func (o *ovaMembers) verify() error {
	for _, line := range o.manifest {
		algorithm, name, want := line[1], path.Join(o.folder, cleanName(line[2])), line[3]
		if sum := o.hashed[name][algorithm]; sum != nil && !strings.EqualFold(hex.EncodeToString(sum.Sum(nil)), want) {
			return fault(InvalidImage, "the OVA is damaged: %.100q does not match the hash in its manifest", name)
		}
	}
	return nil
}
