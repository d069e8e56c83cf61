package controllers

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/control"
	"github.com/paceline-io/paceline/pkg/image"
)

// adopt stands in for the import of an image that another pool has put in its bucket. One agent copies it, and reports it
// as it does a commit. No Job is needed, since the bytes are in Paceline's own format and are verified as a peer's are.
func (p *imageReconciliation) adopt(ctx context.Context) error {
	wanted := p.object.Spec.Source.Adopt
	if wanted == nil || !p.needsImport() {
		return nil
	}
	// The right comes first, and its refusal depends on nothing but the DiskImage, so that it tells nothing of any bucket.
	source := allowedSource(&p.repository, p.object.Namespace, wanted)
	if source == nil {
		return faulty.because("AdoptionNotAllowed", "spec.adoptFrom of ImageRepository %s does not let namespace %s adopt %s from %s",
			p.repository.Name, p.object.Namespace, wanted.Image, wanted.From)
	}
	p.wakeIn(commitPoll)
	adoption, err := p.planAdoption(ctx, source)
	if err != nil {
		return err
	}
	node := p.adoptingNode()
	if node == nil {
		return waiting.because("WaitingForRepository", "No agent of ImageRepository %s has its current placement yet", p.repository.Name)
	}
	// An attempt lists the other bucket, so a failed one is repeated at once only if the administrator has changed something.
	o, key := p.operator, "adopt/"+adoption.ImageID+"/"+node.Name+"/"+adoption.version
	err = o.calls.start(key, retryDelay, func(ctx context.Context) error {
		agent, err := o.agentOf(ctx, node)
		if err != nil {
			return err
		}
		return agent.AdoptImage(ctx, adoption.Adoption)
	})

	var v *outcome
	switch refusal := status.Convert(err); refusal.Code() {
	case codes.OK:
		v = waiting.because("Importing", "Node %s is copying the image from %s", node.Name, source.Name)
	case codes.FailedPrecondition:
		v = faulty.because("NotAdoptable", "%s (will try again)", refusal.Message())
	case codes.Unimplemented:
		v = faulty.because("AdoptionFailed", "The agent of node %s is too old to adopt images: finish the upgrade", node.Name)
	default:
		v = faulty.because("AdoptionFailed", "%s (will try again)", refusal.Message())
	}
	if p.damaged {
		return faulty.because("ChunksLost", "Every copy of some chunks is gone, so the image is adopted again: %s", v.message)
	}
	return v
}

// allowedSource returns the entry of spec.adoptFrom that lets a namespace adopt an image, or nil.
func allowedSource(repository *v1alpha1.ImageRepository, namespace string, wanted *v1alpha1.AdoptSource) *v1alpha1.AdoptionSource {
	theirs, _, _ := strings.Cut(wanted.Image, "/")
	allows := func(rule v1alpha1.AdoptionRule) bool {
		return (slices.Contains(rule.Namespaces, namespace) || slices.Contains(rule.Namespaces, "*")) &&
			(slices.Contains(rule.Images, wanted.Image) || slices.Contains(rule.Images, theirs+"/*"))
	}
	for i := range repository.Spec.AdoptFrom {
		if source := &repository.Spec.AdoptFrom[i]; source.Name == wanted.From && slices.ContainsFunc(source.Allow, allows) {
			return source
		}
	}
	return nil
}

type adoptionPlan struct {
	control.Adoption
	version string // of the source's settings and Secret
}

func (p *imageReconciliation) planAdoption(ctx context.Context, source *v1alpha1.AdoptionSource) (adoptionPlan, error) {
	secret, err := p.bucketSecret(ctx, source.SecretName)
	if err != nil {
		return adoptionPlan{}, err
	} else if secret.fault != "" {
		return adoptionPlan{}, faulty.because("AdoptionFailed", "%s in spec.adoptFrom of ImageRepository %s has no credentials: %s", source.Name, p.repository.Name, secret.fault)
	}
	wanted := p.object.Spec.Source.Adopt
	from := pool.Adoption{Bucket: kube.BucketLocation(&source.ObjectStore), PoolID: source.PoolID, Into: p.object.Namespace}
	from.Namespace, from.Name, _ = strings.Cut(wanted.Image, "/")
	if digest := cmp.Or(p.object.Status.Digest, wanted.Digest); digest != "" { // a repair must bring the same content
		if from.Digest, err = image.ParseDigest(digest); err != nil || from.Digest.IsZero() {
			return adoptionPlan{}, stalled.because("NotAdoptable", "%s is not the digest of an image", digest)
		}
	}
	return adoptionPlan{
		Adoption: control.Adoption{ImageID: string(p.object.UID), From: from, Credentials: secret.credentials, Repair: p.damaged},
		version:  hash(source.URL, source.Endpoint, source.Region, source.CABundle, source.PoolID, secret.version),
	}, nil
}

// adoptingNode picks a node of the placement, the same for as long as that works. It returns nil if none does.
func (p *imageReconciliation) adoptingNode() *v1alpha1.StorageNode {
	placed := map[string]bool{}
	for _, share := range p.repository.Status.Nodes {
		placed[share.Name] = true
	}
	var chosen *v1alpha1.StorageNode
	rank := func(node *v1alpha1.StorageNode) string { return hash(string(p.object.UID), node.Name) }
	for i := range p.nodes {
		if node := &p.nodes[i]; placed[node.Name] && working(node) && (chosen == nil || rank(node) < rank(chosen)) {
			chosen = node
		}
	}
	return chosen
}
