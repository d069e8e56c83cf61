package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
)

// ObjectStore is an S3 bucket in which a pool keeps its images.
type ObjectStore struct {
	// url is s3://BUCKET or s3://BUCKET/PREFIX.
	// +kubebuilder:validation:MaxLength=512
	// +kubebuilder:validation:XValidation:rule=`self.matches(r'^s3://[A-Za-z0-9][-A-Za-z0-9._]*(/[^?#\s]*)?$')`,message="must be s3://BUCKET or s3://BUCKET/PREFIX, without credentials or a query"
	URL string `json:"url"`

	// endpoint is the URL of a server other than Amazon's, as in https://s3.example.com:9000.
	// +optional
	// +kubebuilder:validation:MaxLength=512
	// +kubebuilder:validation:XValidation:rule=`self.matches(r'^https?://[^/?#@\s]+/?$')`,message="must be http:// or https:// and a host, without credentials or a path"
	Endpoint string `json:"endpoint,omitempty"`

	// region is the bucket's, as in eu-west-1.
	// +optional
	// +kubebuilder:validation:MaxLength=64
	// +kubebuilder:validation:Pattern=`^[A-Za-z0-9][-A-Za-z0-9_]*$`
	Region string `json:"region,omitempty"`

	// caBundle holds certificates in PEM form, which are trusted in place of the public authorities.
	// +optional
	// +kubebuilder:validation:MaxLength=65536
	// +kubebuilder:validation:XValidation:rule="self.contains('-----BEGIN CERTIFICATE-----') && !self.contains('PRIVATE KEY-----')",message="must be certificates in PEM form, and no key"
	CABundle string `json:"caBundle,omitempty"`

	// secretName names a Secret in the operator's namespace with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and
	// perhaps AWS_SESSION_TOKEN. Without it, each agent uses the identity of its pod.
	// +optional
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$`
	SecretName string `json:"secretName,omitempty"`

	// poolID names one pool in the bucket. In spec.objectStore, a repository that holds nothing takes over that pool and its
	// images, so the pool must not be running anywhere else. In spec.adoptFrom, it chooses among pools that share the bucket.
	// +optional
	// +kubebuilder:validation:MaxLength=64
	// +kubebuilder:validation:Pattern=`^[A-Za-z0-9][-A-Za-z0-9_]*$`
	PoolID string `json:"poolID,omitempty"`
}

// AdoptionSource is the bucket of another pool, and says who may adopt which of its images.
type AdoptionSource struct {
	// name is what a DiskImage gives as source.adopt.from.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
	Name string `json:"name"`

	ObjectStore `json:",inline"`

	// allow lists the rights. An adoption needs one rule that has both its namespace and its image.
	// +listType=atomic
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	Allow []AdoptionRule `json:"allow"`
}

// AdoptionRule lets some namespaces adopt some images.
type AdoptionRule struct {
	// namespaces lists the namespaces of this cluster that may adopt. "*" stands for all.
	// +listType=set
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=1024
	// +kubebuilder:validation:items:MaxLength=63
	// +kubebuilder:validation:items:Pattern=`^(\*|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$`
	Namespaces []string `json:"namespaces"`

	// images lists images as the other pool calls them: NAMESPACE/NAME, or NAMESPACE/* for all of a namespace.
	// +listType=set
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=1024
	// +kubebuilder:validation:items:MaxLength=317
	// +kubebuilder:validation:items:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?/(\*|[a-z0-9]([-.a-z0-9]*[a-z0-9])?)$`
	Images []string `json:"images"`
}

// AdoptSource is an image in the bucket of another pool.
type AdoptSource struct {
	// from names an entry of the repository's spec.adoptFrom.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
	From string `json:"from"`

	// image is what the other pool calls it, as in "default/debian".
	// +kubebuilder:validation:MaxLength=317
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?/[a-z0-9]([-.a-z0-9]*[a-z0-9])?$`
	Image string `json:"image"`

	// digest is the status.digest that the image must have.
	// +optional
	// +kubebuilder:validation:MaxLength=71
	// +kubebuilder:validation:Pattern=`^blake3:[0-9a-f]{64}$`
	Digest string `json:"digest,omitempty"`
}

// ObjectStoreStatus describes a repository's bucket.
type ObjectStoreStatus struct {
	// id is a hash of the URL and the endpoint that the rest is about.
	ID string `json:"id"`

	// contents is what the bucket held when an agent last listed it.
	// +optional
	Contents *ObjectStoreContents `json:"contents,omitempty"`

	// pendingImages counts the pool's images that are not known to be in the bucket.
	// +optional
	PendingImages int64 `json:"pendingImages,omitempty"`

	// pendingSince is when the one that has waited longest began to.
	// +optional
	PendingSince *metav1.Time `json:"pendingSince,omitempty"`

	// unclaimedImages counts the unclaimed images that are known to be in the bucket.
	// +optional
	UnclaimedImages int64 `json:"unclaimedImages,omitempty"`

	// failingNodes counts the nodes whose requests or uploads keep failing.
	// +optional
	FailingNodes int64 `json:"failingNodes,omitempty"`

	// error is the cause on one of them, or says what is wrong with the spec or its Secret.
	// +optional
	Error string `json:"error,omitempty"`
}

// ObjectStoreContents sums up what a pool has in its bucket, profiles aside.
type ObjectStoreContents struct {
	// images counts the complete images.
	Images int64 `json:"images"`

	// objects counts their objects.
	Objects int64 `json:"objects"`

	// size is the sum of the objects' sizes.
	Size resource.Quantity `json:"size"`
}

// ImageObjectStoreStatus is what the operator remembers of an image and its repository's bucket.
type ImageObjectStoreStatus struct {
	// id is the repository's status.objectStore.id that the condition InObjectStore is about.
	ID string `json:"id"`

	// awaited means that the image is new, and is not Ready until the bucket has it.
	// +optional
	Awaited bool `json:"awaited,omitempty"`

	// searched means that a pool which was taken over has no such image, so that it may be imported.
	// +optional
	Searched bool `json:"searched,omitempty"`
}

// NodeObjectStore is what an agent says of its pool's bucket.
type NodeObjectStore struct {
	// id is a hash of the URL and the endpoint that the rest is about.
	ID string `json:"id"`

	// secretVersion identifies the revision of the Secret whose credentials the operator has given the agent. It does not
	// depend on them.
	// +optional
	SecretVersion string `json:"secretVersion,omitempty"`

	// error is the cause if the agent's requests keep failing.
	// +optional
	Error string `json:"error,omitempty"`

	// uploads lists up to 32 images of which the agent knows more than their DiskImages say.
	// +optional
	// +listType=atomic
	Uploads []NodeUpload `json:"uploads,omitempty"`

	// unclaimed counts the images without a DiskImage.
	// +optional
	Unclaimed UnclaimedUploads `json:"unclaimed,omitzero"`

	// contents is set by the one agent that lists the bucket.
	// +optional
	Contents *ObjectStoreContents `json:"contents,omitempty"`

	// notFound lists the UIDs of up to 32 new DiskImages for which that agent has searched a pool that was taken over in vain.
	// +optional
	// +listType=atomic
	NotFound []types.UID `json:"notFound,omitempty"`
}

// NodeUpload says how far an image is in the bucket.
type NodeUpload struct {
	// imageUID is the DiskImage's.
	ImageUID types.UID `json:"imageUID"`

	// complete means that the bucket alone has all of the image.
	// +optional
	Complete bool `json:"complete,omitempty"`

	// lost means that the agent has found some of it missing after its DiskImage said that the bucket has it.
	// +optional
	Lost bool `json:"lost,omitempty"`

	// percent of the image's chunks are there.
	// +optional
	Percent int32 `json:"percent,omitempty"`

	// error is the cause if the last attempt failed.
	// +optional
	Error string `json:"error,omitempty"`
}

// UnclaimedUploads counts the unclaimed images that an agent knows. It uploads only some of them.
type UnclaimedUploads struct {
	// known counts all of them.
	// +optional
	Known int64 `json:"known,omitempty"`

	// complete counts those that it has put or found in the bucket.
	// +optional
	Complete int64 `json:"complete,omitempty"`

	// pending counts those that it has yet to put there.
	// +optional
	Pending int64 `json:"pending,omitempty"`
}
