package kubesync

import (
	"context"
	"encoding/pem"
	"errors"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// puppet is an engine that reports what the test says, and notes what it is told.
type puppet struct {
	mu      sync.Mutex
	report  pool.Report
	reports int
	applied []pool.State
	events  []string
	// hold keeps each AwaitBoot from returning until it is closed.
	hold chan struct{}
}

func locked[T any](p *puppet, read func() T) T {
	p.mu.Lock()
	defer p.mu.Unlock()
	return read()
}

func (p *puppet) State() pool.State {
	return locked(p, func() pool.State {
		if len(p.applied) == 0 {
			return pool.State{}
		}
		return p.applied[len(p.applied)-1]
	})
}

func (p *puppet) Report() pool.Report {
	return locked(p, func() pool.Report {
		p.reports++
		report := p.report
		report.FetchedBytes = int64(p.reports) << 20 // as under a running guest
		return report
	})
}

func (p *puppet) Apply(_ context.Context, state pool.State) error {
	return locked(p, func() error {
		p.applied = append(p.applied, state)
		return nil
	})
}

func (p *puppet) AwaitBoot(_ context.Context, id, _ string, event pool.InstanceEvent) error {
	p.mu.Lock()
	p.events = append(p.events, id+eventNames[event])
	p.mu.Unlock()
	<-p.hold
	return nil
}

func (p *puppet) setReport(report pool.Report) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.report = report
}

func (p *puppet) states() []pool.State {
	return locked(p, func() []pool.State { return slices.Clone(p.applied) })
}

// awaitPolls returns once the link has looked at the report often enough to have acted on whatever came before.
func (p *puppet) awaitPolls(t *testing.T) {
	t.Helper()
	reports := func() int { return locked(p, func() int { return p.reports }) }
	enough := reports() + 10
	eventually(t, "the link to poll", func() bool { return reports() >= enough })
}

// gate sees each request of a link, and fails it by returning an error.
type gate struct {
	next  http.RoundTripper
	check func(*http.Request) error
}

func intercept(config Config, check func(*http.Request) error) {
	config.API.Wrap(func(next http.RoundTripper) http.RoundTripper { return gate{next, check} })
}

func (g gate) RoundTrip(request *http.Request) (*http.Response, error) {
	if err := g.check(request); err != nil {
		return nil, err
	}
	return g.next.RoundTrip(request)
}

func presents(credentials *pki.Credentials, certificate []byte) bool {
	current, err := credentials.ServerConfig().GetCertificate(nil)
	block, _ := pem.Decode(certificate)
	return err == nil && slices.Equal(current.Certificate[0], block.Bytes)
}

func TestStatusFollowsTheReport(t *testing.T) {
	needServer(t)
	owner, engine := newNode(t), &puppet{}
	engine.setReport(pool.Report{
		StoreID: "store", DiskBytes: 1 << 30, Epoch: 3,
		Imports: []pool.Import{{ImageID: "image", DoneBytes: 5}},
		// The API server cannot store this string as it is, and the link must not try for ever.
		Volumes: []pool.Volume{{Spec: pool.VolumeSpec{ID: "volume"}, Error: "no such file: \xff"}},
	})
	config := linkConfig(t, owner.Name, engine)
	var writes atomic.Int64
	intercept(config, func(r *http.Request) error {
		if r.Method != http.MethodGet {
			writes.Add(1)
		}
		return nil
	})
	run(t, config)

	node := awaitStatus(t, owner.Name, "the first report", func(s v1alpha1.StorageNodeStatus) bool { return s.StoreID == "store" })
	if s := node.Status; s.Address != config.Address || s.Capacity.String() != "1Gi" || s.Epoch != 3 || len(s.Imports) != 1 || len(s.Volumes) != 1 {
		t.Errorf("status is %+v", s)
	}
	if owners := node.OwnerReferences; len(owners) != 1 || owners[0].Kind != "Node" || owners[0].UID != owner.UID {
		t.Errorf("the owners are %+v, want Node %s", owners, owner.UID)
	}

	// Another writer's value in a field of the agent's goes, and the operator's fields stay.
	setStatus(t, storageNode(owner.Name), v1alpha1.StorageNodeStatus{Repository: "kept", AgentStatus: v1alpha1.AgentStatus{Error: "from a backup"}})
	awaitStatus(t, owner.Name, "a stale error to go", func(s v1alpha1.StorageNodeStatus) bool { return s.Error == "" && s.Repository == "kept" })

	engine.awaitPolls(t)
	before := writes.Load()
	setStatus(t, storageNode(owner.Name), v1alpha1.StorageNodeStatus{Certificate: "the operator's"})
	engine.awaitPolls(t)
	if idle := writes.Load() - before; idle != 0 {
		t.Errorf("an idle agent wrote %d times", idle)
	}

	engine.setReport(pool.Report{StoreID: "store"})
	awaitStatus(t, owner.Name, "fields to vanish", func(s v1alpha1.StorageNodeStatus) bool {
		return s.Epoch == 0 && s.Imports == nil && s.Volumes == nil && s.Repository == "kept"
	})

	check(t, admin.Delete(t.Context(), node))
	again := awaitStatus(t, owner.Name, "the StorageNode to return", func(s v1alpha1.StorageNodeStatus) bool { return s.StoreID == "store" })
	if again.UID == node.UID || again.Status.CertificateRequest != node.Status.CertificateRequest {
		t.Errorf("want a new object with the same request, got %+v", again)
	}
}

func TestSizesAloneWaitTheirTurn(t *testing.T) {
	sent := kube.AgentStatus(pool.Report{UsedBytes: 1 << 20})
	for _, c := range []struct {
		name   string
		age    time.Duration
		report pool.Report
		want   bool
	}{
		{"nothing new", time.Hour, pool.Report{UsedBytes: 1 << 20}, false},
		{"use, soon after a write", -time.Hour, pool.Report{UsedBytes: 9 << 20}, false},
		{"use, later", sizePause, pool.Report{UsedBytes: 9 << 20}, true},
		{"counts, after a minute", countPause, pool.Report{UsedBytes: 1 << 20, Writes: pool.Writes{Writes: 1}}, false},
		{"counts, after a second for each node", 100 * time.Second, pool.Report{UsedBytes: 1 << 20, Writes: pool.Writes{Writes: 1}}, true},
		{"a reset", -time.Hour, pool.Report{UsedBytes: 1 << 20, Images: map[string]pool.Reset{"image": {Caches: 1}}}, true},
	} {
		if got := (write{at: time.Now().Add(-c.age), sent: sent}).outdated(kube.AgentStatus(c.report), 100); got != c.want {
			t.Errorf("%s: outdated is %t", c.name, got)
		}
	}
}

func TestStateFollowsTheCluster(t *testing.T) {
	needServer(t)
	self, peer, engine := newNode(t).Name, unique("peer"), &puppet{}
	r, other := newRepository(t, self, peer), newRepository(t)
	for name, repository := range map[string]string{peer: r.Name, unique("stranger"): other.Name} {
		setStatus(t, create(t, storageNode(name)), v1alpha1.StorageNodeStatus{Repository: repository, AgentStatus: v1alpha1.AgentStatus{Address: "192.0.2.2:7420"}})
	}
	digest := image.Sum([]byte("image"))
	complete, importing := r.newImage(t), r.newImage(t)
	setStatus(t, complete, v1alpha1.DiskImageStatus{Digest: digest.String(), PoolID: r.layout.PoolID})
	setStatus(t, r.newImage(t), v1alpha1.DiskImageStatus{Digest: digest.String(), PoolID: "an earlier pool"})
	setStatus(t, other.newImage(t), v1alpha1.DiskImageStatus{Digest: digest.String()})

	// While one list is held up, no state is built from the others.
	config, listImages := linkConfig(t, self, engine), make(chan struct{})
	intercept(config, func(r *http.Request) error {
		if strings.HasSuffix(r.URL.Path, "/diskimages") {
			select {
			case <-listImages:
			case <-r.Context().Done():
			}
		}
		return nil
	})
	run(t, config)
	certificate := r.admit(t, self)
	engine.awaitPolls(t)
	close(listImages)
	eventually(t, "the certificate", func() bool { return presents(config.Credentials, certificate) })
	want := pool.State{
		Layout: r.layout, Settings: kube.Settings(r.ImageRepository),
		Addresses: map[string]string{self: config.Address, peer: "192.0.2.2:7420"},
		Images:    []pool.Image{{ID: string(complete.UID), Namespace: "default", Name: complete.Name, Source: kube.SourceHash(complete), Digest: digest}},
	}
	if got := engine.states()[0]; !reflect.DeepEqual(got, want) {
		t.Fatalf("the first state is\n%+v, want\n%+v", got, want)
	}

	setStatus(t, importing, v1alpha1.DiskImageStatus{Digest: digest.String()})
	check(t, admin.Patch(t.Context(), r.ImageRepository, mergePatch(t, "spec", v1alpha1.ImageRepositorySpec{MountNamespaces: []v1alpha1.NamespaceName{"trusted"}})))
	setStatus(t, storageNode(peer), v1alpha1.AgentStatus{Address: "192.0.2.3:7420"})
	eventually(t, "the changes", func() bool {
		s := engine.State()
		return len(s.Images) == 2 && len(s.Settings.MountNamespaces) == 1 && s.Addresses[peer] == "192.0.2.3:7420"
	})

	// A placed node is still looked for where it was. The renewal that follows shows that the deletion was seen.
	last := engine.State()
	check(t, admin.Delete(t.Context(), storageNode(peer)))
	certificate = r.admit(t, self)
	eventually(t, "a renewal", func() bool { return presents(config.Credentials, certificate) })
	if got := engine.State().Addresses; !maps.Equal(got, last.Addresses) {
		t.Errorf("the addresses are %v, want %v", got, last.Addresses)
	}

	r.placement.Data[kube.LayoutKey] = `{"format": 99}`
	check(t, admin.Update(t.Context(), r.placement))
	awaitStatus(t, self, "word of a newer format", func(s v1alpha1.StorageNodeStatus) bool { return strings.Contains(s.Error, "format 99") })
	check(t, admin.Delete(t.Context(), r.placement))
	awaitStatus(t, self, "the error to go", func(s v1alpha1.StorageNodeStatus) bool { return s.Error == "" })
	check(t, admin.Delete(t.Context(), r.ImageRepository))
	certificate = r.admit(t, self)
	eventually(t, "a renewal without a placement", func() bool { return presents(config.Credentials, certificate) })
	last.Images, last.Settings.MountNamespaces = nil, nil
	eventually(t, "the images to go", func() bool { return engine.State().Images == nil })
	if got := engine.State(); !reflect.DeepEqual(got, last) {
		t.Errorf("without a repository the state became\n%+v, want\n%+v", got, last)
	}
}

func TestFormerOwnerIsForgottenOnceItHasLeft(t *testing.T) {
	needServer(t)
	self, engine := newNode(t).Name, &puppet{}
	deleted, moved, drained := unique("deleted"), unique("moved"), unique("drained")
	r := newRepository(t, self, deleted, moved, drained)
	for _, peer := range []string{deleted, moved, drained} {
		setStatus(t, create(t, storageNode(peer)), v1alpha1.StorageNodeStatus{Repository: r.Name, AgentStatus: v1alpha1.AgentStatus{Address: "192.0.2.2:7420"}})
	}
	layout, _, err := r.layout.Next(map[string]int64{self: 1 << 30}, 1)
	check(t, err)
	r.placement.Data, err = kube.Placement{Layout: layout, Authority: r.authority.Certificate}.Data()
	check(t, err)
	check(t, admin.Update(t.Context(), r.placement))
	run(t, linkConfig(t, self, engine))
	r.admit(t, self)
	eventually(t, "every address", func() bool { return len(engine.State().Addresses) == 4 })

	check(t, admin.Patch(t.Context(), r.ImageRepository, mergePatch(t, "spec", map[string]any{"rebalance": map[string]string{"lostAfter": "1s"}})))
	check(t, admin.Delete(t.Context(), storageNode(deleted)))
	setStatus(t, storageNode(moved), v1alpha1.StorageNodeStatus{Repository: "another"})
	eventually(t, "only the members to be left", func() bool {
		return slices.Equal(slices.Sorted(maps.Keys(engine.State().Addresses)), []string{drained, self})
	})
}

func TestReleasedAgentAdmitsNothingAndFollowsItsPeers(t *testing.T) {
	needServer(t)
	self, peer, engine := newNode(t).Name, create(t, storageNode(unique("peer"))), &puppet{}
	r := newRepository(t, self, peer.Name)
	setStatus(t, peer, v1alpha1.AgentStatus{Address: "192.0.2.2:7420"})
	setStatus(t, r.newImage(t), v1alpha1.DiskImageStatus{Digest: image.Sum([]byte("image")).String()})
	run(t, linkConfig(t, self, engine))
	r.admit(t, self)
	eventually(t, "the image", func() bool { return len(engine.State().Images) == 1 })

	setStatus(t, storageNode(self), map[string]*string{"repository": nil})
	eventually(t, "the image to go", func() bool { return engine.State().Images == nil })
	setStatus(t, peer, v1alpha1.AgentStatus{Address: "192.0.2.3:7420"})
	eventually(t, "the peer's new address", func() bool { return engine.State().Addresses[peer.Name] == "192.0.2.3:7420" })

	r.admit(t, self)
	eventually(t, "the image to return", func() bool { return len(engine.State().Images) == 1 })
}

// This test is not parallel: the others' objects would wake its view.
func TestReportsWakeNoOtherAgent(t *testing.T) {
	needServerAlone(t)
	r, peer := newRepository(t), create(t, storageNode(unique("peer")))
	diskImage := r.newImage(t)
	link, err := Open(linkConfig(t, unique("node"), &puppet{}))
	check(t, err)
	v := link.startView(t.Context())
	v.awaitSync(t.Context())
	<-v.changed

	setStatus(t, peer, v1alpha1.StorageNodeStatus{Certificate: "renewed", AgentStatus: v1alpha1.AgentStatus{Volumes: []v1alpha1.NodeVolume{{ID: "volume"}}}})
	setStatus(t, diskImage, v1alpha1.DiskImageStatus{Progress: "42%"})
	setStatus(t, r.ImageRepository, v1alpha1.ImageRepositoryStatus{Progress: "2/3"})
	eventually(t, "the mirrors to catch up", func() bool {
		return v.nodes.get("", peer.Name).ResourceVersion == peer.ResourceVersion &&
			v.images.get("default", diskImage.Name).ResourceVersion == diskImage.ResourceVersion &&
			v.repositories.get("", r.Name).ResourceVersion == r.ResourceVersion
	})
	if len(v.changed) > 0 {
		t.Error("a change of status asked for a new state")
	}
	if kept := v.nodes.get("", peer.Name); kept.ManagedFields != nil || !reflect.DeepEqual(kept.Status, v1alpha1.StorageNodeStatus{}) {
		t.Errorf("the mirror keeps %+v", kept)
	}
	if kept := v.images.get("default", diskImage.Name); kept.Spec.Source.HTTP != nil {
		t.Errorf("the mirror keeps the URL %s", kept.Spec.Source.HTTP.URL)
	}
}

func TestReadyPodsEndTheirBoots(t *testing.T) {
	needServer(t)
	self, engine := newNode(t).Name, &puppet{hold: make(chan struct{})}
	early, late, never, elsewhere := newPod(t, self), newPod(t, self), newPod(t, self), newPod(t, "elsewhere")
	volume := func(id string, pod *corev1.Pod) pool.Volume {
		return pool.Volume{Spec: pool.VolumeSpec{ID: id, Instance: string(pod.UID)}}
	}
	engine.setReport(pool.Report{Volumes: []pool.Volume{
		volume("early", early), volume("late-1", late), volume("late-2", late), volume("never", never), volume("elsewhere", elsewhere),
	}})
	told := func() []string {
		return locked(engine, func() []string { return slices.Sorted(slices.Values(engine.events)) })
	}

	setReady(t, early, corev1.ConditionTrue)
	stop := run(t, linkConfig(t, self, engine))
	release := sync.OnceFunc(func() { close(engine.hold) })
	defer release()
	eventually(t, "a pod that was Ready before the link", func() bool { return len(told()) > 0 })

	setReady(t, never, corev1.ConditionFalse)
	setReady(t, elsewhere, corev1.ConditionTrue)
	setStatus(t, early, corev1.PodStatus{Message: "still Ready"})
	setReady(t, late, corev1.ConditionTrue)
	setReady(t, late, corev1.ConditionFalse)
	eventually(t, "calls while the first is under way", func() bool { return len(told()) >= 3 })
	release()
	stop()
	if got, want := told(), []string{"early", "late-1", "late-2"}; !slices.Equal(got, want) {
		t.Errorf("the engine was told of %q, want %q", got, want)
	}
}

func TestLinkComesUpWhenTheAPIServerDoes(t *testing.T) {
	needServer(t)
	self, engine := newNode(t).Name, &puppet{}
	r, config := newRepository(t, self), linkConfig(t, self, engine)
	var failed atomic.Int64
	var back atomic.Bool
	intercept(config, func(*http.Request) error {
		if back.Load() {
			return nil
		}
		failed.Add(1)
		return errors.New("the API server is away")
	})
	run(t, config)
	eventually(t, "every loop to have failed", func() bool { return failed.Load() >= 13 })
	back.Store(true)
	r.admit(t, self)
	eventually(t, "the state", func() bool { return engine.State().Layout.Epoch == 1 })
}
