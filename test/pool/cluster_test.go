// Package pool tests the life of a pool with the real operator, a real API server, and real agents on their own folders
// and sockets. The tests stand in only for the kubelet, which says whether an agent's pod is Ready and runs import Jobs.
package pool

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/rest"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/controllers"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/testenv"
)

const (
	system    = "paceline-system"
	chunkSize = 4 << 10
	patience  = 3 * time.Minute
)

var log = slog.New(slog.NewMultiHandler(
	slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError}),
	slog.NewTextHandler(&leaks, &slog.HandlerOptions{Level: slog.LevelDebug}),
))

func TestMain(m *testing.M) {
	ctrl.SetLogger(logr.FromSlogHandler(log.Handler()))
	if err := v1alpha1.AddToScheme(scheme.Scheme); err != nil {
		panic(err)
	}
	m.Run()
}

// cluster is an API server and the nodes that work for it.
type cluster struct {
	*testing.T
	api        client.Client
	config     *rest.Config
	csiSocket  string
	stopServer func() // and its operator
	// account has the rights with which the operator and its sidecars are installed.
	account      *envtest.AuthenticatedUser
	stopOperator func()
	repository   *v1alpha1.ImageRepository
	nodes        []*node
}

// newCluster returns a pool of so many nodes of 1Gi each.
func newCluster(t *testing.T, nodes int) *cluster {
	testenv.NeedEnv(t, "KUBEBUILDER_ASSETS", "test")
	c := &cluster{T: t, repository: &v1alpha1.ImageRepository{ObjectMeta: metav1.ObjectMeta{Name: "default"}}}
	c.startServer()
	c.ok(yaml.Unmarshal([]byte(`{chunkSize: 4Ki, deletionGrace: 1s, keepFreePercent: 0, cache: {size: 0, memory: 0}, writeCache: {size: 1Mi}}`), &c.repository.Spec))
	c.create(c.repository)
	c.startOperator()
	for range nodes {
		c.addNode()
	}
	c.awaitRest(nodes)
	return c
}

func (c *cluster) startServer() {
	server := &envtest.Environment{CRDDirectoryPaths: []string{"../../config/crd"}, UseExistingCluster: new(false), ControlPlaneStartTimeout: 3 * time.Minute}
	var err error
	c.config, err = server.Start()
	c.ok(err)
	c.stopServer = sync.OnceFunc(func() { _ = server.Stop() }) // which kills what is slow to stop
	c.Cleanup(c.stopServer)
	c.api, err = client.New(c.config, client.Options{})
	c.ok(err)
	c.create(&corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: system}})
	c.apply("../../config/rbac/role.yaml", "../../config/rbac/operator.yaml")
	c.account, err = server.AddUser(envtest.User{Name: "system:serviceaccount:" + system + ":paceline-operator"}, c.config)
	c.ok(err)
	limited, err := client.New(c.account.Config(), client.Options{})
	c.ok(err)
	c.eventually(func() error {
		return errors.Join(limited.List(c.Context(), &corev1.SecretList{}, client.InNamespace(system)), limited.List(c.Context(), &corev1.PodList{}))
	})
}

// apply creates the objects of some files.
func (c *cluster) apply(paths ...string) {
	c.Helper()
	for _, path := range paths {
		text, err := os.ReadFile(path)
		c.ok(err)
		for document := range strings.SplitSeq(string(text), "\n---\n") {
			c.createFrom(document)
		}
	}
}

func (c *cluster) createFrom(manifest string) *unstructured.Unstructured {
	c.Helper()
	object := &unstructured.Unstructured{}
	c.ok(yaml.Unmarshal([]byte(manifest), &object.Object))
	c.ok(c.api.Create(c.Context(), object, client.FieldValidation("Strict")))
	return object
}

func (c *cluster) startOperator() {
	c.csiSocket = filepath.Join(testenv.SocketDir(c), "csi.sock")
	config, stopServer := c.account.Config(), c.stopServer
	options := controllers.Options{Namespace: system, ImporterImage: "paceline:test", CSISocket: c.csiSocket}
	stop := c.background(func(ctx context.Context) error {
		return controllers.Run(ctx, config, options)
	})
	c.stopOperator, c.stopServer = stop, func() { stop(); stopServer() }
}

func (c *cluster) background(work func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(c.Context()))
	var done sync.WaitGroup
	done.Go(func() {
		if err := work(ctx); err != nil {
			c.Error(err)
		}
	})
	stop = func() { cancel(); done.Wait() }
	c.Cleanup(stop)
	return stop
}

func (c *cluster) ok(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c *cluster) create(object client.Object) {
	c.Helper()
	c.ok(c.api.Create(c.Context(), object))
}

func (c *cluster) patch(object client.Object, text string) {
	c.Helper()
	data, err := yaml.YAMLToJSON([]byte(text))
	c.ok(err)
	c.ok(c.api.Patch(c.Context(), object, client.RawPatch(types.MergePatchType, data)))
}

// get reads an object anew.
func get[T any, P interface {
	*T
	client.Object
}](c *cluster, object P) P {
	c.Helper()
	fresh := P(new(T))
	c.ok(c.api.Get(c.Context(), client.ObjectKeyFromObject(object), fresh))
	return fresh
}

func (c *cluster) eventually(check func() error) {
	c.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(200 * time.Millisecond) {
		if err := check(); err == nil {
			return
		} else if time.Now().After(deadline) {
			c.Fatal(err)
		}
	}
}

func (c *cluster) awaitCondition(read func() *v1alpha1.Observation, kind, reason string) {
	c.Helper()
	c.eventually(func() error {
		if found := meta.FindStatusCondition(read().Conditions, kind); found == nil || found.Reason != reason {
			return fmt.Errorf("%s is %+v, want %s", kind, found, reason)
		}
		return nil
	})
}

func (c *cluster) placement() kube.Placement {
	c.Helper()
	placement, err := kube.ReadPlacement(get(c, &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Namespace: system, Name: kube.PlacementName("default")}}))
	c.ok(err)
	return placement
}

// awaitEpochAfter makes a change, and waits for the epoch that follows from it.
func (c *cluster) awaitEpochAfter(change func()) {
	c.Helper()
	before := get(c, c.repository).Status.Epoch
	change()
	c.eventually(func() error {
		if status := get(c, c.repository).Status; status.Epoch == before {
			return fmt.Errorf("no new epoch came: %+v", status)
		}
		return nil
	})
}

// awaitRest waits until status says that so many nodes are placed on, and that nothing is left to move.
func (c *cluster) awaitRest(nodes int) {
	c.Helper()
	c.eventually(func() error {
		status := get(c, c.repository).Status
		if status.Progress != fmt.Sprintf("%d/%[1]d", nodes) || status.Rebalance != (v1alpha1.RebalanceProgress{}) {
			return fmt.Errorf("the pool of %d nodes is not at rest: %+v", nodes, status)
		}
		return nil
	})
}
