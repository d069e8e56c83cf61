package attributes_test

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

func TestDefaults(t *testing.T) {
	got, err := attributes.Parse(map[string]string{"image": "debian", "csi.storage.k8s.io/pod.name": "vm-0"})
	if want := (attributes.Volume{Image: "debian", Prefetch: pool.DefaultPrefetch()}); err != nil || got != want {
		t.Fatalf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestRefusals(t *testing.T) {
	for _, c := range []struct{ key, value, want string }{
		{"image", "", "not a name"},
		{"image", "other/debian", "not a name"},
		{"imageNamespace", "*", "not a name"},
		{"digest", "1234", "1234"},
		{"digest", image.Digest{}.String(), "zeros"},
		{"digets", "", "unknown; the attributes are image,"},
		{"mode", "file", "neither Filesystem nor File"},
		{"prefetch", "true", "neither Adaptive nor Off"},
		{"order", "Random", "neither Earliest nor MostAccessed"},
		{"readAhead", "yes", "neither true nor false"},
		{"profile", "", "1 to 253"},
		{"rollout", strings.Repeat("r", 254), "1 to 253"},
		{"thresholdPercent", "101", "0 to 100"},
		{"thresholdPercent", "-1", "0 to 100"},
		{"thresholdPercent", "10%", "0 to 100"},
	} {
		given := map[string]string{"image": "debian"}
		given[c.key] = c.value
		_, err := attributes.Parse(given)
		if err == nil || !strings.Contains(err.Error(), `"`+c.key+`"`) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s=%q: got %v, want an error with the key and %q", c.key, c.value, err, c.want)
		}
	}
	if _, err := attributes.Parse(nil); err == nil || !strings.Contains(err.Error(), `"image" is required`) {
		t.Errorf("no attributes: got %v", err)
	}
}

func TestParseReadsWhatMapWrites(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := attributes.Volume{
			Image:          rapid.StringMatching(`[a-z]{1,9}(\.[0-9]{1,3})?`).Draw(t, "image"),
			ImageNamespace: rapid.StringMatching(`[a-z]{0,9}`).Draw(t, "namespace"),
			Digest:         rapid.SampledFrom([]image.Digest{{}, image.Sum([]byte("root"))}).Draw(t, "digest"),
			Filesystem:     rapid.Bool().Draw(t, "filesystem"),
			Rollout:        rapid.StringN(0, 20, 253).Draw(t, "rollout"),
			Prefetch: pool.Prefetch{
				Enabled:          rapid.Bool().Draw(t, "prefetch"),
				Profile:          rapid.StringN(1, 20, 253).Draw(t, "profile"),
				ThresholdPercent: rapid.IntRange(0, 100).Draw(t, "threshold"),
				Order:            rapid.SampledFrom([]pool.Order{pool.Earliest, pool.MostAccessed}).Draw(t, "order"),
				ReadAhead:        rapid.Bool().Draw(t, "readAhead"),
			},
		}
		want.Socket = !want.Filesystem && rapid.Bool().Draw(t, "socket")
		if got, err := attributes.Parse(want.Map()); err != nil || got != want {
			t.Fatalf("got %+v, %v; want %+v", got, err, want)
		}
	})
}

func TestOnlyAClaimMayBeBlank(t *testing.T) {
	blank := attributes.Volume{Socket: true, Prefetch: pool.DefaultPrefetch()}
	if got, err := attributes.ParseClaim(blank.Map()); err != nil || got != blank {
		t.Errorf("got %+v, %v; want %+v", got, err, blank)
	}
	if _, err := attributes.Parse(blank.Map()); err == nil {
		t.Error("an inline volume may be blank")
	}
	for key, value := range map[string]string{"imageNamespace": "images", "digest": image.Sum([]byte("root")).String(), "mode": "Filesystem"} {
		if _, err := attributes.ParseClaim(map[string]string{key: value}); err == nil || !strings.Contains(err.Error(), `"image" is required`) {
			t.Errorf("%s without an image: got %v", key, err)
		}
	}
}

func TestOnlyAClassSaysMovable(t *testing.T) {
	parameters := map[string]string{"movable": "true", "profile": "web"}
	rest, movable, err := attributes.ForClass(parameters)
	if err != nil || !movable || len(rest) != 1 || rest["profile"] != "web" || len(parameters) != 2 {
		t.Errorf("%v gave %v, %t, %v", parameters, rest, movable, err)
	}
	if _, _, err := attributes.ForClass(map[string]string{"movable": "yes"}); err == nil || !strings.Contains(err.Error(), "neither true nor false") {
		t.Errorf("movable=yes: got %v", err)
	}
	if _, err := attributes.ParseClaim(attributes.ForDataSource(nil, map[string]string{"volume.paceline.io/movable": "true"}, "", "debian")); err == nil {
		t.Error("a claim can make itself movable")
	}
}
