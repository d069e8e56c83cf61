package catalog_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/kube/kubectl"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/image"
)

// Nothing fetches this: the tests play the operator.
const url = "https://images.invalid/disk.qcow2?token=secret"

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) || strings.Contains(err.Error(), "token=") {
		t.Errorf("got %v, want an error with %q and without the URL", err, text)
	}
}

// operator changes the DiskImages of the default namespace.
type operator struct{ client.Client }

// await returns a DiskImage once it exists and has reached a generation.
func (o operator) await(t *testing.T, name string, generation int64) *v1alpha1.DiskImage {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		var img v1alpha1.DiskImage
		if o.Get(t.Context(), client.ObjectKey{Namespace: "default", Name: name}, &img) == nil && img.Generation >= generation {
			return &img
		}
	}
	t.Fatalf("DiskImage %s did not reach generation %d", name, generation)
	return nil
}

func (o operator) report(t *testing.T, name string, status v1alpha1.DiskImageStatus, conditions ...metav1.Condition) {
	t.Helper()
	img := o.await(t, name, 1)
	img.Status = status
	for _, c := range conditions {
		c.LastTransitionTime = metav1.Now()
		img.Status.Conditions = append(img.Status.Conditions, c)
	}
	check(t, o.Status().Update(t.Context(), img))
}

func inBackground(work func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- work() }()
	return result
}

func TestKubeWithoutACluster(t *testing.T) {
	missing := filepath.Join(t.TempDir(), "kubeconfig")
	t.Setenv("KUBECONFIG", missing)
	t.Setenv("KUBERNETES_SERVICE_HOST", "")
	_, err := new(kubectl.Flags).Connect()
	wantError(t, err, "no kubeconfig")
	wantError(t, err, "--local DIR")
	_, err = (&kubectl.Flags{Kubeconfig: missing}).Connect()
	wantError(t, err, missing)
}

// startCluster returns the kubeconfig file of an API server that does not know Paceline yet.
func startCluster(t *testing.T) (*envtest.Environment, string) {
	t.Helper()
	testenv.NeedEnv(t, "KUBEBUILDER_ASSETS", "test")
	server := &envtest.Environment{UseExistingCluster: new(false), ControlPlaneStartTimeout: 3 * time.Minute}
	_, err := server.Start()
	check(t, err)
	t.Cleanup(func() { check(t, server.Stop()) })
	kubeconfig := filepath.Join(t.TempDir(), "kubeconfig")
	check(t, os.WriteFile(kubeconfig, server.KubeConfig, 0o600))
	return server, kubeconfig
}

func TestKube(t *testing.T) {
	server, kubeconfig := startCluster(t)
	open := func(namespace string) catalog.Catalog {
		flags := kubectl.Flags{Kubeconfig: kubeconfig}
		flags.Context.Namespace = namespace
		cluster, err := flags.Connect()
		check(t, err)
		return catalog.Kube(cluster)
	}
	_, err := open("").List(t.Context())
	wantError(t, err, "install Paceline")
	flags := kubectl.Flags{Kubeconfig: kubeconfig}
	flags.CurrentContext = "unheard-of"
	_, err = flags.Connect()
	wantError(t, err, "unheard-of")

	_, err = envtest.InstallCRDs(server.Config, envtest.CRDInstallOptions{Paths: []string{"../../../config/crd"}})
	check(t, err)
	scheme := runtime.NewScheme()
	check(t, v1alpha1.AddToScheme(scheme))
	api, err := client.New(server.Config, client.Options{Scheme: scheme})
	check(t, err)
	images, o := open(""), operator{api}

	checksum := "sha256:" + strings.Repeat("ab", 32)
	want := catalog.Image{Name: "debian", Digest: image.Sum([]byte("debian")), VirtualBytes: 1000, StoredBytes: 300, State: catalog.Ready}
	ready := metav1.Condition{Type: v1alpha1.ConditionReady, Status: metav1.ConditionTrue, Reason: "Imported"}
	status := v1alpha1.DiskImageStatus{Progress: "42%", VirtualSize: resource.NewQuantity(1000, resource.BinarySI)}

	t.Run("import", func(t *testing.T) {
		var got catalog.Image
		progress, warnings := make(chan [2]int64, 1000), make(chan string, 1000)
		result := inBackground(func() (err error) {
			got, err = images.Import(t.Context(), "debian", url, catalog.ImportOptions{
				Checksum: checksum,
				Progress: func(done, total int64) { progress <- [2]int64{done, total} },
				Warn:     func(message string) { warnings <- message },
			})
			return err
		})
		if spec := o.await(t, "debian", 1).Spec; spec.Source.HTTP.URL != url || spec.Checksum != checksum {
			t.Errorf("the spec is %+v", spec)
		}
		o.report(t, "debian", v1alpha1.DiskImageStatus{},
			metav1.Condition{Type: v1alpha1.ConditionReady, Status: metav1.ConditionFalse, Reason: "RepositoryHasNoNodes", Message: "none is selected"})
		if got := <-warnings; !strings.Contains(got, "RepositoryHasNoNodes: none is selected") {
			t.Errorf("the first warning is %q", got)
		}
		o.report(t, "debian", status, metav1.Condition{Type: v1alpha1.ConditionReady, Status: metav1.ConditionFalse, Reason: "Importing"})
		if got := <-progress; got != [2]int64{420, 1000} {
			t.Errorf("progress is %d", got)
		}
		status.Digest, status.StoredSize, status.Warnings = want.Digest.String(), resource.NewQuantity(300, resource.BinarySI), []string{"no partition table"}
		o.report(t, "debian", status, ready)
		check(t, <-result)
		if got != want || len(warnings) != 1 || <-warnings != status.Warnings[0] {
			t.Errorf("got %+v, want %+v and the importer's warning", got, want)
		}
	})

	t.Run("import again", func(t *testing.T) {
		if got, err := images.Import(t.Context(), "debian", url, catalog.ImportOptions{}); err != nil || got != want {
			t.Errorf("got %+v, %v", got, err)
		}
	})

	t.Run("bad imports", func(t *testing.T) {
		for _, c := range []struct{ namespace, name, source, checksum, want string }{
			{"", "file", "./disk.qcow2", "", "no such file"},
			{"", "folder", ".", "", "not a regular file"},
			{"", "ftp", "ftp://images.invalid/disk", "", "must be a file, or an http://"},
			{"", "debian", "docker://registry.invalid/debian", "", "from another source"},
			{"", "twice", "docker://docker://debian", "", "without a scheme"},
			{"", "debian", url + "2", "", "from another source"},
			{"", "debian", url, "sha256:" + strings.Repeat("cd", 32), "another checksum"},
			{"", "short", url, "sha256:ab", "64 hex digits"},
			{"", "Not a name", url, "", "metadata.name"},
			{"nowhere", "debian", url, "", `namespaces "nowhere" not found`},
		} {
			_, err := open(c.namespace).Import(t.Context(), c.name, c.source, catalog.ImportOptions{Checksum: c.checksum})
			wantError(t, err, c.want)
		}
	})

	t.Run("uploads", func(t *testing.T) {
		const hash = "2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824" // of "hello"
		for name, given := range map[string]string{"computed": "", "given": " " + strings.ToUpper(hash) + "  disk.img\n"} {
			result := inBackground(func() error {
				options := catalog.ImportOptions{Stdin: strings.NewReader("hello"), Checksum: given, Member: "a.img"}
				_, err := images.Import(t.Context(), name, catalog.StandardInput, options)
				return err
			})
			spec, upload := o.await(t, name, 1).Spec, v1alpha1.UploadSource{Bytes: 5, ChecksumGiven: given != ""}
			if *spec.Source.Upload != upload || spec.Checksum != "sha256:"+hash || spec.Member != "a.img" {
				t.Errorf("%s: the spec is %+v with %+v", name, spec, spec.Source.Upload)
			}
			o.report(t, name, status, ready)
			check(t, <-result)
			check(t, images.Delete(t.Context(), name))
		}
		_, err := images.Import(t.Context(), "empty", catalog.StandardInput, catalog.ImportOptions{Stdin: strings.NewReader("")})
		wantError(t, err, "standard input is empty")
	})

	importing := func(ctx context.Context, name string) <-chan error {
		return inBackground(func() error {
			_, err := images.Import(ctx, name, url, catalog.ImportOptions{})
			return err
		})
	}
	t.Run("stall", func(t *testing.T) {
		result := importing(t.Context(), "missing")
		o.report(t, "missing", v1alpha1.DiskImageStatus{},
			metav1.Condition{Type: v1alpha1.ConditionReady, Status: metav1.ConditionFalse, Reason: "SourceNotFound"},
			metav1.Condition{Type: v1alpha1.ConditionStalled, Status: metav1.ConditionTrue, Reason: "SourceNotFound", Message: "the server said 404"})
		wantError(t, <-result, "SourceNotFound: the server said 404")
		wantError(t, images.Reset(t.Context(), "missing", true, true), "has not been imported")
	})

	t.Run("list", func(t *testing.T) {
		got, err := images.List(t.Context())
		if err != nil || !slices.Equal(got, []catalog.Image{want, {Name: "missing", State: "SourceNotFound"}}) {
			t.Errorf("got %+v, %v", got, err)
		}
		if got, err := open("kube-public").List(t.Context()); err != nil || len(got) > 0 {
			t.Errorf("another namespace has %+v, %v", got, err)
		}
	})

	t.Run("reset", func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		result := inBackground(func() error { return images.Reset(ctx, "debian", true, false) })
		if got := o.await(t, "debian", 2).Spec.Reset; got != (v1alpha1.Reset{Caches: 1}) {
			t.Errorf("spec.reset is %+v", got)
		}
		cancel()
		if err := <-result; !errors.Is(err, context.Canceled) {
			t.Errorf("a reset that no node carried out gave %v", err)
		}

		result = inBackground(func() error { return images.Reset(t.Context(), "debian", true, true) })
		if status.Reset = o.await(t, "debian", 3).Spec.Reset; status.Reset != (v1alpha1.Reset{Caches: 2, Profiles: 1}) {
			t.Errorf("spec.reset is %+v", status.Reset)
		}
		o.report(t, "debian", status, ready)
		check(t, <-result)
	})

	t.Run("delete", func(t *testing.T) {
		result := importing(t.Context(), "unwanted")
		o.await(t, "unwanted", 1)
		check(t, images.Delete(t.Context(), "unwanted"))
		wantError(t, <-result, "it was deleted")
		wantError(t, images.Delete(t.Context(), "unwanted"), `there is no image named "unwanted" in namespace default`)
		wantError(t, images.Reset(t.Context(), "unwanted", true, false), "there is no image")
	})
}
