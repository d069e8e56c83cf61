package local

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// Volume describes a volume of a local pool.
type Volume struct {
	Name  string `json:"name"`
	Image string `json:"image"`
	// Node is the volume's home.
	Node int `json:"node"`
	// Bytes is its size.
	Bytes int64 `json:"bytes,omitempty"`
	// URI is where NBD clients find the volume. It is the same after a restart.
	URI string `json:"uri"`
	// Error says why the volume could not be opened.
	Error string `json:"error,omitempty"`
	// Damage names the ranges of the volume that are known to fail.
	Damage string `json:"damage,omitempty"`

	Socket string     `json:"-"`
	Boot   *pool.Boot `json:"-"`

	spec pool.VolumeSpec
	// forwarders are the other nodes that know the volume, and whose URIs for it go on working.
	forwarders []int
	// homeless says that only such nodes have listed it.
	homeless bool
}

// VolumeOptions describes a volume to create.
type VolumeOptions struct {
	// Without an Image the volume is blank.
	Name, Image string
	// Size is 0 for that of the image.
	Size     int64
	Node     int
	Prefetch pool.Prefetch
	// Rollout is shared by volumes that are measured together.
	Rollout string
}

// Volumes lists the volumes by name. If a node does not answer, it returns those of the others, and an error.
func (p *Pool) Volumes(ctx context.Context) ([]Volume, error) {
	reports, err := p.Reports(ctx)
	return p.volumesIn(reports), err
}

func (p *Pool) volumesIn(reports []pool.Report) []Volume {
	var volumes, forwarders []Volume
	for node, r := range reports {
		for _, v := range r.Volumes {
			volume := p.volume(v.Spec, node)
			volume.Bytes, volume.Error, volume.Damage, volume.Boot = v.Size, v.Error, v.Damage, v.Boot
			if home := cmp.Or(v.Home, v.HandedTo); home == "" {
				volumes = append(volumes, volume)
			} else {
				volume.Error = cmp.Or(v.Error, fmt.Sprintf("it was last on %s, which does not list it now", home))
				volume.homeless = true
				forwarders = append(forwarders, volume)
			}
		}
	}
	for _, f := range forwarders {
		if at := slices.IndexFunc(volumes, func(v Volume) bool { return v.Name == f.Name }); at >= 0 {
			volumes[at].forwarders = append(volumes[at].forwarders, f.Node)
		} else {
			volumes = append(volumes, f)
		}
	}
	slices.SortFunc(volumes, func(a, b Volume) int { return strings.Compare(a.Name, b.Name) })
	return volumes
}

func (p *Pool) volume(spec pool.VolumeSpec, node int) Volume {
	socket := p.socket(node, nbdSocket)
	return Volume{Name: spec.ID, Image: spec.ImageName, Node: node, Socket: socket, URI: nbd.URI(socket, spec.ID), spec: spec}
}

// findVolume fails if the volume's home may be a node that does not answer.
func (p *Pool) findVolume(ctx context.Context, name string) (Volume, error) {
	volumes, err := p.Volumes(ctx)
	if at := slices.IndexFunc(volumes, func(v Volume) bool { return v.Name == name }); at >= 0 && (err == nil || !volumes[at].homeless) {
		return volumes[at], nil
	}
	if err != nil {
		return Volume{}, err
	}
	return Volume{}, fmt.Errorf("there is no volume named %q", name)
}

// findHome is findVolume for work that concerns only the home, and so need not wait for a frozen node elsewhere.
func (p *Pool) findHome(ctx context.Context, name string) (Volume, error) {
	reports, _ := p.PromptReports(ctx) // findVolume says what is wrong
	for _, v := range p.volumesIn(reports) {
		if v.Name == name && !v.homeless {
			return v, nil
		}
	}
	return p.findVolume(ctx, name)
}

// CreateVolume makes a volume whose name no node has yet.
func (p *Pool) CreateVolume(ctx context.Context, options VolumeOptions) (Volume, error) {
	v, err := p.PlanVolume(ctx, options)
	if err != nil {
		return Volume{}, err
	}
	return v, p.CreatePlanned(ctx, v)
}

// PlanVolume is the first half of CreateVolume, which makes nothing: it finds the image, and asks every node
// whether the name is free.
func (p *Pool) PlanVolume(ctx context.Context, options VolumeOptions) (Volume, error) {
	c, err := p.read()
	if err != nil {
		return Volume{}, err
	}
	if err := c.checkNode(options.Node); err != nil {
		return Volume{}, err
	}
	var img pool.Image
	if options.Image != "" {
		at, err := c.find(options.Image)
		if err != nil {
			return Volume{}, err
		}
		img = c.State.Images[at]
	}
	spec := pool.VolumeSpec{
		ID: options.Name, Image: img.Digest, ImageName: options.Image, Namespace: Namespace, Size: options.Size,
		Instance: rand.Text(), Rollout: options.Rollout, Prefetch: options.Prefetch,
	}
	if err := spec.Validate(); err != nil {
		return Volume{}, err
	}
	reports, _ := p.PromptReports(ctx) // if none answers, nor will the volume's node
	others, _ := p.placedVolumes(reports)
	if at := slices.IndexFunc(others, func(v placedVolume) bool { return v.spec.ID == options.Name }); at >= 0 {
		return Volume{}, fmt.Errorf("there is already a volume named %q, on node %d", options.Name, others[at].node)
	}
	v := p.volume(spec, options.Node)
	v.Bytes = max(spec.Size, img.VirtualBytes)
	return v, nil
}

func (c *contents) checkNode(node int) error {
	if node < 0 || node >= c.Nodes {
		return fmt.Errorf("there is no node %d: the pool has nodes 0 to %d", node, c.Nodes-1)
	}
	return nil
}

// CreatePlanned is the second half of CreateVolume: one call to the volume's own node, as in a cluster.
func (p *Pool) CreatePlanned(ctx context.Context, v Volume) error {
	return p.call(ctx, v.Node, func(c *nodeClient) error {
		_, err := c.volumes.CreateVolume(ctx, v.spec)
		return err
	})
}

// VolumeReady ends a volume's boot.
func (p *Pool) VolumeReady(ctx context.Context, v Volume) error {
	return p.call(ctx, v.Node, func(c *nodeClient) error {
		_, err := c.VolumeReady(ctx, &wire.VolumeReadyRequest{Id: v.Name})
		return err
	})
}

// ResizeVolume grows a volume, which may be in use.
func (p *Pool) ResizeVolume(ctx context.Context, name string, size int64) (Volume, error) {
	v, err := p.findVolume(ctx, name)
	if err != nil {
		return v, err
	}
	if size < v.Bytes {
		return v, fmt.Errorf("volume %q has %d bytes, and cannot shrink to %d", name, v.Bytes, size)
	}
	for _, node := range append([]int{v.Node}, v.forwarders...) {
		if err := p.call(ctx, node, func(c *nodeClient) error { return c.volumes.ResizeVolume(ctx, name, size) }); err != nil {
			return v, err
		}
	}
	v.Bytes = size
	return v, nil
}

// MoveVolume returns once a node has all that a volume wrote. Connections to the node that it leaves go on working.
func (p *Pool) MoveVolume(ctx context.Context, name string, node int) (Volume, error) {
	c, err := p.read()
	if err == nil {
		err = c.checkNode(node)
	}
	if err != nil {
		return Volume{}, err
	}
	v, err := p.findVolume(ctx, name)
	if err == nil {
		err = p.call(ctx, node, func(c *nodeClient) error { return c.volumes.MoveVolume(ctx, name) })
	}
	moved := p.volume(v.spec, node)
	moved.Bytes = v.Bytes
	return moved, err
}

// CommitVolume makes a new image of a volume. In a pool with a bucket, it returns once the image is there too.
func (p *Pool) CommitVolume(ctx context.Context, name, imageName string) (img catalog.Image, err error) {
	v, err := p.findHome(ctx, name)
	if err != nil {
		return img, err
	}
	err = p.holdingImage(ctx, v.spec, func() (err error) {
		img, err = p.commit(ctx, v, imageName)
		return err
	})
	if err != nil {
		return img, err
	}
	return img, p.awaitUpload(ctx, imageName, nil)
}

func (p *Pool) commit(ctx context.Context, v Volume, imageName string) (catalog.Image, error) {
	return p.makeImage(imageName, repairSource{}, func(id string) (result pool.Import, err error) {
		err = p.call(ctx, v.Node, func(c *nodeClient) (err error) {
			result, err = c.volumes.CommitVolume(ctx, v.Name, id)
			return err
		})
		if err == nil && result.Digest.IsZero() {
			err = fmt.Errorf("node %d did not say which image it made", v.Node)
		}
		return result, err
	})
}

// DeleteVolume removes a volume that is not mounted, and all that it wrote.
func (p *Pool) DeleteVolume(ctx context.Context, name string) error {
	v, err := p.findVolume(ctx, name)
	if err != nil {
		return err
	}
	remove := func() error {
		for _, node := range append(v.forwarders, v.Node) { // the data goes last
			if err := p.call(ctx, node, func(c *nodeClient) error { return c.volumes.DeleteVolume(ctx, name) }); err != nil {
				return err
			}
		}
		return nil
	}
	if _, err := os.Stat(p.mountLock(name)); err != nil {
		return remove() // it was never mounted, and a full disk must not stop this
	}
	return p.withMountLock(name, func() error {
		if err := remove(); err != nil {
			return err
		}
		return os.Remove(p.mountLock(name))
	})
}
