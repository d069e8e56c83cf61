package local

import (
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
	Node  int    `json:"node"`
	// URI is where NBD clients find the volume. It is the same after a restart.
	URI string `json:"uri"`
	// Error says why the volume could not be opened.
	Error string `json:"error,omitempty"`
	// Damage names the ranges of the volume that are known to fail.
	Damage string `json:"damage,omitempty"`

	Socket string     `json:"-"`
	Boot   *pool.Boot `json:"-"`

	spec pool.VolumeSpec
}

// VolumeOptions describes a volume to create.
type VolumeOptions struct {
	Name, Image string
	Node        int
	Prefetch    pool.Prefetch
	// Rollout is shared by volumes that are measured together.
	Rollout string
}

// Volumes lists the volumes by name. If a node does not answer, it returns those of the others, and an error.
func (p *Pool) Volumes(ctx context.Context) ([]Volume, error) {
	reports, err := p.Reports(ctx)
	var volumes []Volume
	for node, r := range reports {
		for _, v := range r.Volumes {
			volume := p.volume(v.Spec, node)
			volume.Error, volume.Damage, volume.Boot = v.Error, v.Damage, v.Boot
			volumes = append(volumes, volume)
		}
	}
	slices.SortFunc(volumes, func(a, b Volume) int { return strings.Compare(a.Name, b.Name) })
	return volumes, err
}

func (p *Pool) volume(spec pool.VolumeSpec, node int) Volume {
	socket := p.socket(node, nbdSocket)
	return Volume{Name: spec.ID, Image: spec.ImageName, Node: node, Socket: socket, URI: nbd.URI(socket, spec.ID), spec: spec}
}

func (p *Pool) findVolume(ctx context.Context, name string) (Volume, error) {
	volumes, err := p.Volumes(ctx)
	if at := slices.IndexFunc(volumes, func(v Volume) bool { return v.Name == name }); at >= 0 {
		return volumes[at], nil
	}
	if err != nil {
		return Volume{}, err
	}
	return Volume{}, fmt.Errorf("there is no volume named %q", name)
}

// CreateVolume makes a volume whose name no node that answers has yet.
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
	if options.Node < 0 || options.Node >= c.Nodes {
		return Volume{}, fmt.Errorf("there is no node %d: the pool has nodes 0 to %d", options.Node, c.Nodes-1)
	}
	at, err := c.find(options.Image)
	if err != nil {
		return Volume{}, err
	}
	spec := pool.VolumeSpec{
		ID: options.Name, Image: c.State.Images[at].Digest, ImageName: options.Image, Namespace: Namespace,
		Instance: rand.Text(), Rollout: options.Rollout, Prefetch: options.Prefetch,
	}
	if err := spec.Validate(); err != nil {
		return Volume{}, err
	}
	if other, err := p.findVolume(ctx, options.Name); err == nil {
		return Volume{}, fmt.Errorf("there is already a volume named %q, on node %d", other.Name, other.Node)
	}
	return p.volume(spec, options.Node), nil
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

// CommitVolume makes a new image of a volume.
func (p *Pool) CommitVolume(ctx context.Context, name, imageName string) (catalog.Image, error) {
	v, err := p.findVolume(ctx, name)
	if err != nil {
		return catalog.Image{}, err
	}
	return p.makeImage(imageName, repairSource{}, func(id string) (result pool.Import, err error) {
		err = p.call(ctx, v.Node, func(c *nodeClient) (err error) {
			result, err = c.volumes.CommitVolume(ctx, name, id)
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
		return p.call(ctx, v.Node, func(c *nodeClient) error { return c.volumes.DeleteVolume(ctx, name) })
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
