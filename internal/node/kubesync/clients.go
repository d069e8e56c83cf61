package kubesync

import (
	"errors"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/rest"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

const storageNodes = "storagenodes"

// clients reach the API groups that an agent uses. They know their paths, and so need no discovery, which would
// take an API server that answers.
type clients struct {
	core, paceline rest.Interface
	kubeVirt       dynamic.Interface
}

func newClients(api *rest.Config) (c clients, err error) {
	scheme := runtime.NewScheme()
	if err := errors.Join(corev1.AddToScheme(scheme), v1alpha1.AddToScheme(scheme)); err != nil {
		return c, err
	}
	config := rest.CopyConfig(api)
	config.NegotiatedSerializer = serializer.NewCodecFactory(scheme).WithoutConversion()
	config.UserAgent = "paceline-agent"
	config.QPS = -1 // each loop paces itself

	config.APIPath, config.GroupVersion, config.ContentType = "/api", &corev1.SchemeGroupVersion, runtime.ContentTypeProtobuf
	if c.core, err = rest.RESTClientFor(config); err == nil {
		config.APIPath, config.GroupVersion, config.ContentType = "/apis", &v1alpha1.GroupVersion, runtime.ContentTypeJSON
		c.paceline, err = rest.RESTClientFor(config)
	}
	if err == nil {
		c.kubeVirt, err = dynamic.NewForConfig(config)
	}
	if err != nil {
		return c, fmt.Errorf("setting up the API server's client: %w", err)
	}
	return c, nil
}
