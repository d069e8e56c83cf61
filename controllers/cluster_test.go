package controllers

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/rest"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/testenv"
)

const system = "paceline-system"

// cluster is one real API server and one operator, which has the generated roles and its policy. Nothing else runs:
// the tests play the agents, the kubelet and the stock controllers.
var cluster struct {
	once sync.Once
	err  error
	stop []func()

	config  *rest.Config // the administrator's
	admin   client.Client
	kubectl func(args ...string) (stdout, stderr io.Reader, err error)

	mu              sync.Mutex
	writes, refused []string // the operator's requests
}

func TestMain(m *testing.M) {
	ctrl.SetLogger(logr.FromSlogHandler(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})))
	_ = flag.Set("test.parallel", "16") // a default: these tests mostly wait
	code := m.Run()
	for _, stop := range slices.Backward(cluster.stop) {
		stop()
	}
	if len(cluster.refused) > 0 {
		fmt.Println("FAIL: the operator's roles do not allow:\n" + strings.Join(cluster.refused, "\n"))
		code = 1
	}
	os.Exit(code)
}

func needCluster(t *testing.T) {
	t.Helper()
	testenv.NeedEnv(t, "KUBEBUILDER_ASSETS", "test")
	cluster.once.Do(func() {
		cluster.err = errors.New("the cluster did not start")
		startCluster(t)
		cluster.err = nil
	})
	ok(t, cluster.err)
}

func startCluster(t *testing.T) {
	env := &envtest.Environment{ControlPlaneStartTimeout: 2 * time.Minute, ControlPlaneStopTimeout: time.Minute, UseExistingCluster: new(false)}
	env.ControlPlane.GetAPIServer().Configure().Append("enable-admission-plugins", "OwnerReferencesPermissionEnforcement")
	config, err := env.Start()
	ok(t, err)
	cluster.stop = append(cluster.stop, func() { _ = env.Stop() })
	admin, err := env.AddUser(envtest.User{Name: "admin", Groups: []string{"system:masters"}}, nil)
	ok(t, err)
	program, err := admin.Kubectl()
	ok(t, err)
	program.Opts = slices.Clip(program.Opts) // Run appends to it, and tests run in parallel
	cluster.kubectl = program.Run
	_ = os.Setenv("KUBECACHEDIR", env.ControlPlane.GetAPIServer().CertDir) //nolint:usetesting // it outlasts this test
	kubectl(t, "create", "namespace", system)
	kubectl(t, "apply", "-k", "../config/crd")
	kubectl(t, "apply", "-f", "../config/rbac/role.yaml", "-f", "../config/rbac/operator-policy.yaml", "-f", "../config/rbac/vm-policy.yaml")

	ok(t, v1alpha1.AddToScheme(scheme.Scheme))
	cluster.config = rest.CopyConfig(config)
	cluster.admin, err = client.New(config, client.Options{})
	ok(t, err)
	subjects := []rbacv1.Subject{{Kind: rbacv1.UserKind, Name: operatorAccount(system)}}
	create(t, &rbacv1.ClusterRoleBinding{ObjectMeta: named("", operatorName), Subjects: subjects, RoleRef: rbacv1.RoleRef{Kind: "ClusterRole", Name: operatorName}})
	create(t, &rbacv1.RoleBinding{ObjectMeta: named(system, operatorName), Subjects: subjects, RoleRef: rbacv1.RoleRef{Kind: "Role", Name: operatorName}})
	user, err := env.AddUser(envtest.User{Name: operatorAccount(system)}, config)
	ok(t, err)
	limited, err := client.New(user.Config(), client.Options{})
	ok(t, err)
	eventually(t, func() error {
		return errors.Join(
			limited.List(t.Context(), &corev1.SecretList{}, client.InNamespace(system)),
			limited.List(t.Context(), &v1alpha1.ImageRepositoryList{}), limited.List(t.Context(), &v1alpha1.StorageNodeList{}),
			limited.List(t.Context(), &v1alpha1.DiskImageList{}), limited.List(t.Context(), &v1alpha1.MultiDeploymentList{}))
	})
	startOperator(user.Config())

	// The default repository would take every test's nodes.
	repository := &v1alpha1.ImageRepository{ObjectMeta: named("", "default")}
	awaitReady(t, repository, false, "NoNodes")
	remove(t, repository)
}

func startOperator(config *rest.Config) {
	config.Wrap(func(next http.RoundTripper) http.RoundTripper { return auditor{next} })
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		err := Run(ctx, config, Options{Namespace: system, ImporterImage: "paceline:test", LeaderElection: true, DefaultRepository: true})
		if err != nil {
			fmt.Println("the operator ended:", err)
		}
	})
	cluster.stop = append(cluster.stop, running.Wait, cancel)
}

// auditor notes the operator's writes, and the requests that its roles do not allow.
type auditor struct{ next http.RoundTripper }

func (a auditor) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := a.next.RoundTrip(request)
	var body []byte
	if err == nil && response.StatusCode == http.StatusForbidden {
		body, _ = io.ReadAll(response.Body)
		_ = response.Body.Close()
		response.Body = io.NopCloser(bytes.NewReader(body))
	}
	line := request.Method + " " + request.URL.Path
	cluster.mu.Lock()
	defer cluster.mu.Unlock()
	if request.Method != http.MethodGet && !strings.Contains(line, "/leases") {
		cluster.writes = append(cluster.writes, line)
	}
	if bytes.Contains(body, []byte("cannot")) {
		cluster.refused = append(cluster.refused, line)
	}
	return response, err
}

// takeWrites returns the operator's writes since the last call.
func takeWrites() (writes []string) {
	cluster.mu.Lock()
	defer cluster.mu.Unlock()
	writes, cluster.writes = cluster.writes, nil
	return writes
}

func kubectl(t *testing.T, args ...string) string {
	t.Helper()
	stdout, stderr, err := cluster.kubectl(args...)
	output, _ := io.ReadAll(io.MultiReader(stdout, stderr))
	if err != nil {
		t.Fatalf("kubectl %q: %v\n%s", args, err, output)
	}
	return string(output)
}

func named(namespace, name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: namespace, Name: name}
}
