package pool

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/node/daemon"
	link "github.com/paceline-io/paceline/internal/node/kubesync"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
)

// node is a Node with its agent.
type node struct {
	*cluster
	object      *v1alpha1.StorageNode
	pod         *corev1.Pod
	dir, socket string
	daemon      *daemon.Daemon
	stopAgent   func()
	stopLink    func() // after which the agent serves on, and its status goes stale
}

func (c *cluster) addNode() *node {
	name := fmt.Sprint("node-", len(c.nodes))
	n := &node{
		cluster: c, dir: c.TempDir(), socket: filepath.Join(testenv.SocketDir(c), "nbd.sock"),
		object: &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: v1alpha1.StorageNodeSpec{Capacity: new(resource.MustParse("1Gi"))}},
		pod: &corev1.Pod{
			ObjectMeta: metav1.ObjectMeta{Namespace: system, Name: name, Labels: map[string]string{kube.RoleLabel: kube.RoleAgent}},
			Spec:       corev1.PodSpec{NodeName: name, Containers: []corev1.Container{{Name: "agent", Image: "paceline"}}},
		},
	}
	c.create(&corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: name}})
	c.create(n.object)
	c.create(n.pod)
	c.nodes = append(c.nodes, n)
	n.start()
	return n
}

func (n *node) start() {
	n.Helper()
	credentials := new(pki.Credentials)
	var err error
	n.daemon, err = daemon.Open(daemon.Config{
		Node: n.object.Name, DataDir: n.dir, PeerAddress: "127.0.0.1:0", NBDSocket: n.socket, Credentials: credentials, Log: log,
	})
	n.ok(err)
	stopDaemon := n.background(n.daemon.Run)
	data, err := disk.Dir(n.dir)
	n.ok(err)
	l, err := link.Open(link.Config{
		Node: n.object.Name, Namespace: system, Address: n.daemon.Address(), Data: data,
		Credentials: credentials, Engine: n.daemon.Agent, SecretVersion: n.daemon.Keyring.Version, API: n.config, Log: log,
	})
	n.ok(err)
	stopLink := n.background(func(ctx context.Context) error { l.Run(ctx); return nil })
	n.stopLink, n.stopAgent = stopLink, func() { stopLink(); stopDaemon() }
	n.setReady(corev1.ConditionTrue)
}

func (n *node) stop() {
	n.Helper()
	n.stopAgent()
	n.setReady(corev1.ConditionFalse)
}

func (n *node) setReady(status corev1.ConditionStatus) {
	n.Helper()
	patch := fmt.Appendf(nil, `{"status": {"conditions": [{"type": "Ready", "status": %q}]}}`, status)
	n.ok(n.api.Status().Patch(n.Context(), n.pod, client.RawPatch(types.MergePatchType, patch)))
}

func (n *node) await(kind, reason string) {
	n.Helper()
	n.awaitCondition(func() *v1alpha1.Observation { return get(n.cluster, n.object).Observation() }, kind, reason)
}

// chunks returns the names of the files in the node's store.
func (n *node) chunks() map[string]bool {
	paths, err := filepath.Glob(filepath.Join(n.dir, "chunks", "*", "*"))
	n.ok(err)
	names := map[string]bool{}
	for _, path := range paths {
		names[filepath.Base(path)] = true
	}
	return names
}

func (n *node) wipe() {
	n.stop()
	n.ok(os.RemoveAll(n.dir))
	n.start()
}

// volume makes a volume as the CSI driver does, and connects to it as the mounter does.
func (n *node) volume(img *diskImage) (device *nbd.Client, remove func()) {
	n.Helper()
	id := img.object.Name
	n.eventually(func() error {
		offered, found := n.daemon.Agent.State().Image("default", id)
		if !found {
			return fmt.Errorf("%s does not offer image %s", n.object.Name, id)
		}
		return n.daemon.Agent.CreateVolume(n.Context(), pool.VolumeSpec{ID: id, Image: offered.Digest, ImageName: "default/" + id, Namespace: "default"})
	})
	device, err := nbd.Dial(n.Context(), n.socket, id, log)
	n.ok(err)
	n.Cleanup(func() { _ = device.Close() })
	return device, func() { n.ok(errors.Join(device.Close(), n.daemon.Agent.DeleteVolume(n.Context(), id))) }
}

func (n *node) expectImage(img *diskImage) {
	n.Helper()
	device, remove := n.volume(img)
	defer remove()
	got := make([]byte, len(img.data))
	if err := device.ReadAt(n.Context(), got, 0); err != nil || !bytes.Equal(got, img.data) {
		n.Fatalf("on %s, image %s has wrong bytes or none: %v", n.object.Name, img.object.Name, err)
	}
}

// keepReading verifies random sectors of an image until stop is called.
func (n *node) keepReading(img *diskImage) (stop func()) {
	device, remove := n.volume(img)
	stopReader := n.background(func(ctx context.Context) error {
		random, got, reads := rand.New(rand.NewPCG(1, 1)), make([]byte, 512), 0
		for ; wake.Sleep(ctx, 10*time.Millisecond); reads++ {
			off := random.IntN(len(img.data)/512) * 512
			if err := device.ReadAt(context.WithoutCancel(ctx), got, int64(off)); err != nil || !bytes.Equal(got, img.data[off:][:512]) {
				return fmt.Errorf("read %d, at %d, has wrong bytes or none: %w", reads, off, err)
			}
		}
		if n.Logf("%s verified %d reads", n.object.Name, reads); reads == 0 {
			return errors.New("nothing was read")
		}
		return nil
	})
	return func() { stopReader(); remove() }
}
