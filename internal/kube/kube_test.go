package kube_test

import (
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"pgregory.net/rapid"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

var digest = image.Sum([]byte("an image"))

func fromYAML[T any](t *testing.T, text string) *T {
	t.Helper()
	var value T
	if err := yaml.UnmarshalStrict([]byte(strings.ReplaceAll(text, "DIGEST", digest.String())), &value); err != nil {
		t.Fatal(err)
	}
	return &value
}

func TestSettings(t *testing.T) {
	for spec, want := range map[string]pool.Settings{
		"{}": pool.DefaultSettings(),
		`{chunkSize: 64Ki, cache: {size: 0, memory: 1k, eviction: LFU, ttl: 2h}, writeCache: {size: 1Mi, order: LST, policy: WriteBehind, highThreshold: 50, lowThreshold: 0},
		  disk: {model: sata-2011, pace: true}, mountNamespaces: [ci], keepFreePercent: 0, readTimeout: 5s, scrubInterval: 1h}`: {
			ChunkSize: 64 << 10, MemoryCacheBytes: 1000, CacheEviction: "LFU", CacheTTL: 2 * time.Hour,
			WriteCache:              pool.WriteCache{Bytes: 1 << 20, Order: "lst", Policy: "write-behind", HighPercent: 50},
			RebalanceBytesPerSecond: 100 << 20, DeletionGrace: time.Minute, ReadTimeout: 5 * time.Second, ScrubInterval: time.Hour,
			DiskModel: "sata-2011", PaceDisk: true, MountNamespaces: []string{"ci"},
		},
	} {
		if got := kube.Settings(fromYAML[v1alpha1.ImageRepository](t, "spec: "+spec)); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, want %+v", spec, got, want)
		}
	}
}

func TestImage(t *testing.T) {
	diskImage := fromYAML[v1alpha1.DiskImage](t, `{metadata: {namespace: ci, name: debian, uid: u},
		spec: {sharedWith: [web], reset: {caches: 2, profiles: 3}}, status: {digest: "DIGEST", reset: {caches: 1}}}`)
	want := pool.Image{ID: "u", Namespace: "ci", Name: "debian", Digest: digest, SharedWith: []string{"web"}, Reset: pool.Reset{Caches: 2, Profiles: 3}}
	if got, complete := kube.Image(diskImage); !complete || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %t", got, complete)
	}
	for _, diskImage.Status.Digest = range []string{"", "nonsense", image.Digest{}.String()} {
		if _, complete := kube.Image(diskImage); complete {
			t.Errorf("an image with the digest %q is complete", diskImage.Status.Digest)
		}
	}
}

func TestAgentStatus(t *testing.T) {
	boot := pool.Boot{
		Duration: time.Second, Avoided: time.Minute, Unaided: time.Hour, Prefetched: 1, Hits: 2, OnDemand: 3, Local: 5, Warm: 4,
		BeganUnixMicro: 7, Timeline: pool.Timeline{Hits: [pool.Slices]int32{0, 2}, OnDemand: [pool.Slices]int32{3}, Local: [pool.Slices]int32{4, 0, 1}},
	}
	got := kube.AgentStatus(pool.Report{
		StoreID: "s", DiskBytes: 1<<30 + 1, UsedBytes: 1, FetchedBytes: 9, Epoch: 3, EpochReached: 2,
		Images:   map[string]pool.Reset{"c": {Profiles: 2}, "b": {}, "a": {Caches: 1}},
		Imports:  []pool.Import{{ImageID: "d", DoneBytes: 1, VirtualBytes: 2, StoredBytes: 3}, {ImageID: "e", Digest: digest}},
		Profiles: []pool.Profile{{Image: digest, Namespace: "ci", Name: "p", Instances: 4, Chunks: 5}},
		Volumes: []pool.Volume{{Spec: pool.VolumeSpec{ID: "v"}, Error: "gone"}, {
			Spec: pool.VolumeSpec{ID: "w", Instance: "pod", Rollout: "r"},
			Boot: &boot,
		}},
	})
	want := fromYAML[v1alpha1.AgentStatus](t, `{storeID: s, capacity: 1Gi, used: 1Mi, epoch: 3, epochReached: 2,
		resets: [{imageUID: a, caches: 1}, {imageUID: c, profiles: 2}],
		imports: [{imageUID: d, doneBytes: 1, virtualBytes: 2, storedBytes: 3}, {imageUID: e, digest: "DIGEST"}],
		profiles: [{digest: "DIGEST", namespace: ci, name: p, instances: 4, chunks: 5}],
		volumes: [{id: v, error: gone}, {id: w, podUID: pod, rollout: r,
			boot: {duration: 1s, avoided: 1m, unaided: 1h, prefetched: 1, hits: 2, onDemand: 3, local: 5, warm: 4,
				began: "1970-01-01T00:00:00.000007Z", timeline: {hits: [0, 2], onDemand: [3], local: [4, 0, 1]}}}]}`)
	if !equality.Semantic.DeepEqual(got, *want) || kube.Boot(*got.Volumes[1].Boot) != boot {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestPlacement(t *testing.T) {
	layout, _, err := pool.NewLayout("p").Next(map[string]int64{"a": 1, "b": 2}, 2)
	if err != nil {
		t.Fatal(err)
	}
	want := kube.Placement{Layout: layout, Authority: []byte("PEM")}
	data, err := want.Data()
	if err != nil {
		t.Fatal(err)
	}
	if got, err := kube.ReadPlacement(&corev1.ConfigMap{Data: data}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}

	for text, cause := range map[string]string{
		``:                          "end of JSON",
		`{"format": 2, "table": 7}`: "format 2",
		`{"format": 1}`:             "incomplete",
		`{"format": 1, "poolID": "p", "epoch": 4}`:      "incomplete",
		`{"format": 1, "poolID": "p", "table": "AAAA"}`: "table",
	} {
		_, err := kube.ReadPlacement(&corev1.ConfigMap{Data: map[string]string{kube.LayoutKey: text}})
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v, want an error with %q", text, err, cause)
		}
	}
}

func TestAnyOutcomeFitsATerminationMessage(t *testing.T) {
	text := rapid.Custom(func(t *rapid.T) string {
		piece := rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{`"`, "<", "\x00", "\xff", "\u2028", "é"}))
		return strings.Repeat(piece.Draw(t, "piece"), rapid.SampledFrom([]int{1, 5000}).Draw(t, "times"))
	})
	rapid.Check(t, func(t *rapid.T) {
		encoded := kube.Outcome{Reason: "InvalidImage", Message: text.Draw(t, "message"), Warnings: rapid.SliceOfN(text, 0, 8).Draw(t, "warnings")}.Encode()
		got, err := kube.ParseOutcome(string(encoded))
		if err != nil || len(encoded) > 4096 || got.Reason != "InvalidImage" || !utf8.ValidString(got.Message) {
			t.Fatalf("%d bytes gave %+v, %v", len(encoded), got, err)
		}
	})
}

func TestForeignOutcomesAreRefused(t *testing.T) {
	for _, message := range []string{"", "panic: oh", `{"format": 2}`, `{"format": 1, "reason": "not a reason"}`} {
		if got, err := kube.ParseOutcome(message); err == nil {
			t.Errorf("%q gave %+v", message, got)
		}
	}
}
