package kubesync

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/rand"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
)

const namespace = "paceline-system"

// The tests share one API server. Each uses nodes and repositories of its own, and plays the operator itself.
var (
	server   = &envtest.Environment{CRDDirectoryPaths: []string{"../../../config/crd"}, UseExistingCluster: new(false), ControlPlaneStartTimeout: 3 * time.Minute}
	admin    client.Client
	agentAPI *rest.Config // with the rights of config/rbac/agent.yaml and no others
)

func TestMain(m *testing.M) {
	m.Run()
	if server.Config != nil {
		if err := server.Stop(); err != nil {
			panic(err)
		}
	}
}

var startServer = sync.OnceValue(func() error {
	config, err := server.Start()
	if err != nil {
		return err
	}
	kinds := runtime.NewScheme()
	builder := runtime.NewSchemeBuilder(scheme.AddToScheme, v1alpha1.AddToScheme)
	if err := builder.AddToScheme(kinds); err != nil {
		return err
	}
	if admin, err = client.New(config, client.Options{Scheme: kinds}); err != nil {
		return err
	}
	user, err := server.AddUser(envtest.User{Name: "system:serviceaccount:" + namespace + ":paceline-agent"}, nil)
	if err != nil {
		return err
	}
	agentAPI = user.Config()
	return installRights(serializer.NewCodecFactory(kinds).UniversalDeserializer())
})

// installRights creates the agent's manifests.
func installRights(decoder runtime.Decoder) error {
	manifests, err := os.ReadFile("../../../config/rbac/agent.yaml")
	if err != nil {
		return err
	}
	ctx := context.Background()
	if err := admin.Create(ctx, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: namespace}}); err != nil {
		return err
	}
	for manifest := range bytes.SplitSeq(manifests, []byte("\n---\n")) {
		object, err := runtime.Decode(decoder, manifest)
		if err != nil {
			return err
		}
		if err := admin.Create(ctx, object.(client.Object)); err != nil {
			return err
		}
	}
	return nil
}

func needServer(t *testing.T) {
	t.Helper()
	t.Parallel()
	needServerAlone(t)
}

func needServerAlone(t *testing.T) {
	t.Helper()
	testenv.NeedEnv(t, "KUBEBUILDER_ASSETS", "test")
	check(t, startServer())
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// unique returns a name that no other test uses, nor another run of this one.
func unique(prefix string) string { return prefix + "-" + rand.String(8) }

func create[T client.Object](t *testing.T, object T) T {
	t.Helper()
	check(t, admin.Create(t.Context(), object))
	return object
}

func newNode(t *testing.T) *corev1.Node {
	t.Helper()
	return create(t, &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: unique("node")}})
}

func storageNode(name string) *v1alpha1.StorageNode {
	return &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: name}}
}

// awaitStatus returns a StorageNode once it exists and its status satisfies holds.
func awaitStatus(t *testing.T, name, what string, holds func(v1alpha1.StorageNodeStatus) bool) (node *v1alpha1.StorageNode) {
	t.Helper()
	eventually(t, what, func() bool {
		node = storageNode(name)
		return admin.Get(t.Context(), client.ObjectKeyFromObject(node), node) == nil && holds(node.Status)
	})
	return node
}

func mergePatch(t *testing.T, field string, value any) client.Patch {
	t.Helper()
	body, err := json.Marshal(map[string]any{field: value})
	check(t, err)
	return client.RawPatch(types.MergePatchType, body)
}

func setStatus(t *testing.T, object client.Object, status any) {
	t.Helper()
	check(t, admin.Status().Patch(t.Context(), object, mergePatch(t, "status", status)))
}

// repository is an ImageRepository with what the operator would keep for it.
type repository struct {
	*v1alpha1.ImageRepository
	placement *corev1.ConfigMap
	layout    pool.Layout
	authority pki.Authority
}

// newRepository places one copy of each chunk on the given nodes.
func newRepository(t *testing.T, nodes ...string) *repository {
	t.Helper()
	name, capacities := unique("pool"), map[string]int64{}
	for _, node := range nodes {
		capacities[node] = 1 << 30
	}
	layout, _, err := pool.NewLayout(name).Next(capacities, 1)
	check(t, err)
	authority, err := pki.NewAuthority(name)
	check(t, err)
	data, err := kube.Placement{Layout: layout, Authority: authority.Certificate}.Data()
	check(t, err)
	return &repository{
		ImageRepository: create(t, &v1alpha1.ImageRepository{
			ObjectMeta: metav1.ObjectMeta{Name: name},
			Spec: v1alpha1.ImageRepositorySpec{
				ChunkSize: kube.Bytes(4 << 10), WriteCache: v1alpha1.WriteCache{Size: kube.Bytes(1 << 20)},
				KeepFreePercent: new(int32(0)), // however full the disk of the test is
			},
		}),
		placement: create(t, &corev1.ConfigMap{
			ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: kube.PlacementName(name), Labels: map[string]string{kube.RepositoryLabel: name}},
			Data:       data,
		}),
		layout: layout, authority: authority,
	}
}

// admit assigns a node to the repository, and returns the new certificate that answers its request.
func (r *repository) admit(t *testing.T, name string) []byte {
	t.Helper()
	node := awaitStatus(t, name, "a certificate request", func(s v1alpha1.StorageNodeStatus) bool { return s.CertificateRequest != "" })
	certificate, err := r.authority.Sign([]byte(node.Status.CertificateRequest), pki.Identity{Role: pki.Agent, Name: name}, time.Hour)
	check(t, err)
	setStatus(t, node, v1alpha1.StorageNodeStatus{Repository: r.Name, Certificate: string(certificate)})
	return certificate
}

func (r *repository) newImage(t *testing.T) *v1alpha1.DiskImage {
	t.Helper()
	return create(t, &v1alpha1.DiskImage{
		ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: unique("image")},
		Spec: v1alpha1.DiskImageSpec{
			Repository: r.Name, Source: v1alpha1.ImageSource{HTTP: &v1alpha1.HTTPSource{URL: "http://images.invalid/disk.raw"}},
		},
	})
}

func newPod(t *testing.T, node string) *corev1.Pod {
	t.Helper()
	return create(t, &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: unique("pod")},
		Spec:       corev1.PodSpec{NodeName: node, Containers: []corev1.Container{{Name: "guest", Image: "guest"}}},
	})
}

func setReady(t *testing.T, pod *corev1.Pod, status corev1.ConditionStatus) {
	t.Helper()
	setStatus(t, pod, corev1.PodStatus{Conditions: []corev1.PodCondition{{Type: corev1.PodReady, Status: status}}})
}

// testLog is printed when its test ends. Informers may outlive the test, and so cannot write to its output.
type testLog struct {
	mu    sync.Mutex
	lines strings.Builder
}

func newLog(t *testing.T) *slog.Logger {
	t.Helper()
	l := &testLog{}
	t.Cleanup(func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		fmt.Fprint(t.Output(), l.lines.String())
	})
	return slog.New(slog.NewTextHandler(l, nil))
}

func (l *testLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lines.Write(p)
}

// linkConfig returns the configuration of an agent that has an empty data folder.
func linkConfig(t *testing.T, node string, engine Engine) Config {
	t.Helper()
	return Config{
		Node: node, Namespace: namespace, Address: "192.0.2.1:7420", Data: disk.NewMemory(),
		Credentials: new(pki.Credentials), Engine: engine, API: rest.CopyConfig(agentAPI), Log: newLog(t),
	}
}

// run runs a link until stop is called or the test ends.
func run(t *testing.T, config Config) (stop func()) {
	t.Helper()
	link, err := Open(config)
	check(t, err)
	return background(t, link.Run)
}

func background(t *testing.T, work func(context.Context)) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.WithoutCancel(t.Context()))
	var done sync.WaitGroup
	done.Go(func() { work(ctx) })
	stop = func() {
		cancel()
		done.Wait()
	}
	t.Cleanup(stop)
	return stop
}
