// Package kubectl is the command line's way to a cluster. It finds one as kubectl does.
package kubectl

import (
	"errors"
	"fmt"

	"github.com/spf13/pflag"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

// ErrNoKubeconfig is wrapped by the error of Connect on a machine that knows of no cluster.
var ErrNoKubeconfig = errors.New("there is no kubeconfig with a current context")

// Flags choose a cluster. The zero value takes the current context.
type Flags struct {
	Kubeconfig string
	clientcmd.ConfigOverrides
}

// Bind adds kubectl's flags to a set. Those for basic authentication are left out: no API server takes it.
func (f *Flags) Bind(flags *pflag.FlagSet) {
	flags.StringVar(&f.Kubeconfig, "kubeconfig", "", "Path to the kubeconfig file to use")
	names := clientcmd.RecommendedConfigOverrideFlags("")
	names.AuthOverrideFlags.Username, names.AuthOverrideFlags.Password = clientcmd.FlagInfo{}, clientcmd.FlagInfo{}
	clientcmd.BindOverrideFlags(&f.ConfigOverrides, flags, names)
}

// Cluster is a client, and the namespace that the user chose.
type Cluster struct {
	client.Client
	Namespace string
	config    *rest.Config
}

// Connect reads the kubeconfig, and does not call the cluster yet.
func (f *Flags) Connect() (*Cluster, error) {
	rules := clientcmd.NewDefaultClientConfigLoadingRules()
	rules.ExplicitPath = f.Kubeconfig
	loader := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(rules, &f.ConfigOverrides)
	config, err := loader.ClientConfig()
	c := &Cluster{config: config}
	if err == nil {
		c.Namespace, _, err = loader.Namespace()
	}
	if clientcmd.IsEmptyConfig(err) {
		err = ErrNoKubeconfig
	}
	if err != nil {
		return nil, fmt.Errorf("found no cluster: %w; name one with --kubeconfig and --context, or a local pool with --local DIR", err)
	}

	scheme := runtime.NewScheme()
	builder := runtime.NewSchemeBuilder(appsv1.AddToScheme, corev1.AddToScheme, storagev1.AddToScheme, v1alpha1.AddToScheme)
	if err := builder.AddToScheme(scheme); err != nil {
		return nil, err
	}
	config.QPS = -1                                         // the API server has its own fairness
	config.WarningHandlerWithContext = rest.WarningLogger{} // the client's own needs a logger that a command does not set
	c.Client, err = client.New(config, client.Options{Scheme: scheme})
	return c, err
}

// Explain puts the error that newcomers meet first into their terms.
func Explain(err error) error {
	if meta.IsNoMatchError(err) {
		return errors.New("the cluster lacks Paceline's resources: install Paceline there, or use a local pool with --local DIR")
	}
	return err
}
