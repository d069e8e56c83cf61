package archive

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// deadShare is the part of a pack, as a divisor, that no image must need before the rest is worth writing again.
const deadShare = 8

// Collection is what a collection leaves.
type Collection struct {
	Contents pool.BucketContents
	// Repack lists the images that need a retired pack, and Damaged those that need one which is gone. Each is to be
	// uploaded again. The next collection then frees what it has left behind.
	Repack, Damaged []pool.StoredImage
}

// Collect deletes the images of the origins for which deleted is true, the generations that later ones have replaced, and
// the packs that nothing needs any more. It can be cut short at any point.
func (a *Archive) Collect(ctx context.Context, deleted func(origin string) bool) (Collection, error) {
	retirements, err := a.retirements(ctx)
	if err != nil {
		return Collection{}, err
	}
	before, err := a.survey(ctx)
	if err != nil {
		return Collection{}, err
	}
	packs, err := a.listPacks(ctx)
	if err != nil {
		return Collection{}, err
	}
	dropped := func(g generation) bool {
		latest, complete := before.complete[g.origin]
		return deleted(g.origin) || complete && g.compare(latest.generation) < 0
	}

	// Packs are retired first, since afterwards nothing would tell that the dropped generations had them.
	retiring, err := a.wasteful(ctx, before, packs, dropped)
	if err != nil {
		return Collection{}, err
	}
	retired := retirements.packs()
	if err := a.retire(ctx, retirements, slices.DeleteFunc(retiring, func(name string) bool { return retired[name] })); err != nil {
		return Collection{}, err
	}
	if err := a.drop(ctx, before, dropped); err != nil {
		return Collection{}, err
	}
	after, err := a.survey(ctx)
	if err != nil {
		return Collection{}, err
	}
	if err := a.deletePacks(ctx, after, retirements, packs); err != nil {
		return Collection{}, err
	}
	return after.describe(before, packs, retirements.packs()), nil
}

// survey is a catalog with all that its generations name. It is read-only.
type survey struct {
	*catalog
	complete map[string]stored
	indexes  map[generation]*index // also of uploads that have no root yet
	// doubt is an object that may name any pack.
	doubt error
}

func (a *Archive) survey(ctx context.Context) (*survey, error) {
	c, err := a.catalog(ctx)
	if err != nil {
		return nil, err
	}
	s := &survey{catalog: c, indexes: map[generation]*index{}}
	if s.complete, err = a.complete(ctx, c, anyOrigin); err != nil {
		return nil, err
	}
	indexes, errs := make([]*index, len(c.generations)), make([]error, len(c.generations))
	err = each(ctx, c.generations, func(ctx context.Context, i int, g generation) error {
		if indexes[i], errs[i] = a.index(ctx, g); unreadable(errs[i]) {
			return nil
		}
		return errs[i]
	})
	if c.foreign != "" {
		s.doubt = fmt.Errorf("this version of Paceline did not write object %q", c.foreign)
	}
	for i, g := range c.generations {
		if errs[i] == nil {
			s.indexes[g] = indexes[i]
		} else if !errors.Is(errs[i], bucket.ErrNotFound) {
			s.doubt = errs[i]
		}
	}
	return s, err
}

// listPacks returns the packs' sizes.
func (a *Archive) listPacks(ctx context.Context) (map[string]int64, error) {
	objects, err := a.list(ctx, packsFolder, "")
	packs := map[string]int64{}
	for _, object := range objects {
		if namePattern.MatchString(object.Key) {
			packs[object.Key] = object.Size
		}
	}
	return packs, err
}

// wasteful returns the packs of which the generations that stay need nothing, or too little.
func (a *Archive) wasteful(ctx context.Context, s *survey, packs map[string]int64, dropped func(generation) bool) ([]string, error) {
	released, most := map[string]bool{}, map[string]int64{}
	for g, x := range s.indexes {
		for _, p := range x.Packs {
			if dropped(g) {
				released[p.Name] = true
			} else {
				most[p.Name] = max(most[p.Name], p.Used)
			}
		}
	}
	enough := func(name string, used int64) bool {
		return packs[name]-used < packs[name]/deadShare || used == packs[name]
	}
	var wasteful []string
	shared := map[string]map[uint32]uint32{} // the lengths of the chunks that are needed, by offset
	for name := range packs {
		// A pack that no index names belongs to an upload that is running, until its image is complete or deleted.
		g, _, _ := parseName(name)
		abandoned := dropped(g) || g.number <= s.complete[g.origin].number
		if most[name] == 0 && (released[name] || abandoned) {
			wasteful = append(wasteful, name)
		} else if released[name] && !enough(name, most[name]) {
			shared[name] = map[uint32]uint32{}
		}
	}

	for g, x := range s.indexes {
		if dropped(g) || !slices.ContainsFunc(x.Packs, func(p packUse) bool { return shared[p.Name] != nil }) {
			continue
		}
		err := a.eachEntry(ctx, g, x, func(e entry) {
			if needed := shared[x.Packs[e.pack].Name]; needed != nil {
				needed[e.offset] = e.length
			}
		})
		if err != nil && !unreadable(err) { // to retire too much costs only a repack
			return nil, err
		}
	}
	for name, needed := range shared {
		var used int64
		for _, length := range needed {
			used += int64(length)
		}
		if !enough(name, used) {
			wasteful = append(wasteful, name)
		}
	}
	slices.Sort(wasteful)
	return wasteful, nil
}

// drop deletes generations, each from its root down, and the profiles of the content that goes with them.
func (a *Archive) drop(ctx context.Context, s *survey, dropped func(generation) bool) error {
	stays := map[image.Digest]bool{}
	for _, img := range s.complete {
		stays[img.image.Digest] = stays[img.image.Digest] || !dropped(img.generation)
	}
	for digest, staying := range stays {
		if staying {
			continue
		}
		if err := a.deleteProfiles(ctx, digest); err != nil {
			return err
		}
	}
	going := slices.DeleteFunc(slices.Clone(s.generations), func(g generation) bool { return !dropped(g) })
	return each(ctx, going, func(ctx context.Context, _ int, g generation) error {
		for _, suffix := range [...]string{rootSuffix, indexSuffix, entriesSuffix} {
			if err := a.bucket.Delete(ctx, a.objectKey(g, suffix)); err != nil {
				return err
			}
		}
		return nil
	})
}

// deletePacks deletes the retired packs that no index names, and takes them out of sizes. The survey must have begun
// after the retirements were written.
func (a *Archive) deletePacks(ctx context.Context, s *survey, r retirements, sizes map[string]int64) error {
	if len(r) > 0 && s.doubt != nil {
		return fmt.Errorf("no pack is deleted while it is unknown which are needed: %w", s.doubt)
	}
	named := map[string]bool{}
	for _, x := range s.indexes {
		for _, p := range x.Packs {
			named[p.Name] = true
		}
	}
	for key, packs := range r {
		unused := slices.DeleteFunc(slices.Clone(packs), func(name string) bool { return named[name] })
		err := each(ctx, unused, func(ctx context.Context, _ int, name string) error {
			return a.bucket.Delete(ctx, a.key(packsFolder, name))
		})
		if err == nil && len(unused) == len(packs) {
			err = a.bucket.Delete(ctx, key)
		}
		if err != nil {
			return err
		}
		for _, name := range unused {
			delete(sizes, name)
		}
	}
	return nil
}

// describe sums up a survey. The packs were listed between the earlier one and this.
func (s *survey) describe(earlier *survey, packs map[string]int64, retired map[string]bool) (c Collection) {
	c.Contents = pool.BucketContents{Images: int64(len(s.complete)), Objects: int64(len(packs))}
	for _, size := range packs {
		c.Contents.Bytes += size
	}
	repack := map[string]bool{}
	for g, objects := range s.objects {
		for _, size := range objects {
			c.Contents.Objects, c.Contents.Bytes = c.Contents.Objects+1, c.Contents.Bytes+size
		}
		if x := s.indexes[g]; x != nil && x.namesAny(retired) {
			repack[g.origin] = true
		}
	}
	for _, origin := range slices.Sorted(maps.Keys(s.complete)) {
		img := s.complete[origin]
		lost := slices.ContainsFunc(img.index.Packs, func(p packUse) bool { return packs[p.Name] != p.Size })
		cut := s.objects[img.generation][entriesSuffix] != int64(img.index.Entries)*entrySize
		if cut || lost && earlier.complete[origin].generation == img.generation {
			c.Damaged = append(c.Damaged, img.image)
		} else if repack[origin] {
			c.Repack = append(c.Repack, img.image)
		}
	}
	return c
}
