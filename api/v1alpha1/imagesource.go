package v1alpha1

// SourceSecretLabel with the value "true" lets DiskImages use a Secret. Without it, whoever may create a DiskImage
// could have any Secret of the namespace sent to a server of their own.
const SourceSecretLabel = "paceline.io/image-source"

// ImageSource is where an image is imported from. Its format and compression are told from its content.
// +kubebuilder:validation:ExactlyOneOf=http;registry;upload;volume;adopt
type ImageSource struct {
	// http is a file on a web server.
	// +optional
	HTTP *HTTPSource `json:"http,omitempty"`

	// registry is a containerDisk, which is a container image with the disk in its folder /disk, or an OCI artifact.
	// +optional
	Registry *RegistrySource `json:"registry,omitempty"`

	// upload is a file that `paceline image import` sends. It needs spec.checksum.
	// +optional
	Upload *UploadSource `json:"upload,omitempty"`

	// volume is a volume to commit.
	// +optional
	Volume *VolumeSource `json:"volume,omitempty"`

	// adopt is an image in the bucket of another pool, which is copied with its profiles.
	// +optional
	Adopt *AdoptSource `json:"adopt,omitempty"`
}

// HTTPSource is a file on a web server.
type HTTPSource struct {
	// url starts with http:// or https://. Its user info and query appear in no Job, event or status.
	// +kubebuilder:validation:MaxLength=8192
	// +kubebuilder:validation:XValidation:rule="self.matches('^https?://[^/?#]')",message="must start with http:// or https:// and a host"
	URL string `json:"url"`

	SourceAccess `json:",inline"`
}

// RegistrySource is a containerDisk or an OCI artifact.
type RegistrySource struct {
	// image is a reference as in a pod: REGISTRY/REPOSITORY:TAG or REGISTRY/REPOSITORY@DIGEST.
	// +kubebuilder:validation:MaxLength=1024
	// +kubebuilder:validation:XValidation:rule="self.matches('^[^[:space:]]+$') && !self.contains('://')",message="must be an image reference, without a scheme"
	Image string `json:"image"`

	// architecture chooses an image from an index. The default is that of the node on which the importer runs.
	// +optional
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:Pattern=`^[a-z0-9]+$`
	Architecture string `json:"architecture,omitempty"`

	// plainHTTP allows a registry without TLS, to which credentials then go unencrypted.
	// +optional
	PlainHTTP bool `json:"plainHTTP,omitempty"`

	SourceAccess `json:",inline"`
}

// UploadSource is a file that `paceline image import` sends to the importer's pod.
type UploadSource struct {
	// bytes is the length of the file.
	// +kubebuilder:validation:Minimum=1
	Bytes int64 `json:"bytes"`

	// checksumGiven means that spec.checksum came from the user, and was not computed from the file by the command. Only
	// then does it prove the file complete, so that a disk of an odd size is padded.
	// +optional
	ChecksumGiven bool `json:"checksumGiven,omitempty"`
}

// SourceAccess is how the importer and a server come to trust each other.
type SourceAccess struct {
	// secretName names a Secret of this namespace with the label paceline.io/image-source=true. It holds username
	// and password, or token, or for a registry .dockerconfigjson.
	// +optional
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$`
	SecretName string `json:"secretName,omitempty"`

	// caBundle holds certificates in PEM form, which are trusted beside the public authorities.
	// +optional
	// +kubebuilder:validation:MaxLength=65536
	// +kubebuilder:validation:XValidation:rule="self.contains('-----BEGIN CERTIFICATE-----') && !self.contains('PRIVATE KEY-----')",message="must be certificates in PEM form, and no key"
	CABundle string `json:"caBundle,omitempty"`
}
