package control

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/internal/testenv"
)

func TestRequestsWaitForTheLatestCredentials(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		var k Keyring
		if _, err := k.await(t.Context(), "bucket"); err == nil || !strings.Contains(err.Error(), "Secret bucket") {
			t.Errorf("without an operator: %v", err)
		}
		for _, version := range []string{"1", "2"} {
			go func() {
				time.Sleep(time.Second)
				k.set("bucket", version, bucket.Credentials{AccessKeyID: version})
			}()
			if version == "2" {
				time.Sleep(2 * time.Second)
			}
			if got, err := k.await(t.Context(), "bucket"); err != nil || got.AccessKeyID != version || k.Version() != version {
				t.Errorf("version %s gives key %q of version %q: %v", version, got.AccessKeyID, k.Version(), err)
			}
		}
		k.set("another", "3", bucket.Credentials{AccessKeyID: "3"})
		if _, err := k.await(t.Context(), "bucket"); err == nil {
			t.Error("the credentials of an earlier Secret are kept")
		}
	})
}

// adopter has the image "present", and notes the keys with which it is asked for any.
type adopter struct {
	Engine
	keyring *Keyring
	keys    []string
}

func (*adopter) State() pool.State   { return pool.State{Images: []pool.Image{{ID: "present"}}} }
func (*adopter) Report() pool.Report { return pool.Report{} }

func (a *adopter) AdoptImage(ctx context.Context, imageID string, from pool.Adoption) (pool.Import, error) {
	credentials, err := a.keyring.await(ctx, from.Bucket.Secret)
	if a.keys = append(a.keys, credentials.AccessKeyID); imageID == "absent" {
		err = fmt.Errorf("%w: there is none", pool.ErrNotAdoptable)
	}
	return pool.Import{}, err
}

func TestAdoptionHasItsOwnCredentialsOnlyWhileItRuns(t *testing.T) {
	engine := &adopter{keyring: new(Keyring)}
	engine.keyring.set("bucket", "1", bucket.Credentials{AccessKeyID: "own"})
	s := operatorServer{claimServer{server{engine: engine}}, engine, engine.keyring}
	from, err := json.Marshal(pool.Adoption{Bucket: bucket.Location{Secret: "bucket"}})
	if err != nil {
		t.Fatal(err)
	}
	for _, call := range []struct {
		imageID, key string
		repair       bool
		want         codes.Code
	}{{"new", "a", false, codes.OK}, {"present", "b", false, codes.OK}, {"present", "c", true, codes.OK}, {"absent", "d", false, codes.FailedPrecondition}} {
		_, err := s.AdoptImage(t.Context(), &wire.AdoptImageRequest{
			ImageId: call.imageID, From: from, Repair: call.repair, Credentials: &wire.BucketCredentials{AccessKeyId: call.key},
		})
		if status.Code(err) != call.want {
			t.Errorf("%+v gives %v", call, err)
		}
	}
	if used, kept := strings.Join(engine.keys, ""), engine.keyring.byName; used != "acd" || len(kept) != 1 || kept["bucket"].AccessKeyID != "own" {
		t.Errorf("the keys %q were used, and %d are kept", used, len(kept))
	}
}
