// Package v1alpha1 defines the resources of the paceline.io API group.
//
// An administrator's ImageRepository pools the disks of its StorageNodes. A user's DiskImage is striped over that
// pool, and a MultiDeployment starts pods from it. Nothing here grows with the number of chunks.
//
// +kubebuilder:object:generate=true
// +groupName=paceline.io
package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// GroupVersion names this API.
var GroupVersion = schema.GroupVersion{Group: "paceline.io", Version: "v1alpha1"}

// AddToScheme registers the resources.
func AddToScheme(scheme *runtime.Scheme) error {
	scheme.AddKnownTypes(GroupVersion,
		&ImageRepository{}, &ImageRepositoryList{},
		&StorageNode{}, &StorageNodeList{},
		&DiskImage{}, &DiskImageList{},
		&MultiDeployment{}, &MultiDeploymentList{},
	)
	metav1.AddToGroupVersion(scheme, GroupVersion)
	return nil
}

// NamespaceName is the name of a namespace.
// +kubebuilder:validation:MaxLength=63
// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
type NamespaceName string
