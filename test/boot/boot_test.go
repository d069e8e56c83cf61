//go:build e2e

// Package boot_test boots the real Debian image in real QEMU, from the volumes of a local pool.
package boot_test

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/testenv"
)

const nodes = 3

func TestDebian(t *testing.T) {
	debian := testenv.NeedEnv(t, "PACELINE_DEBIAN", "test-boot")
	testenv.NeedPrograms(t, "qemu-system-x86_64", "qemu-img", "qemu-io", "e2fsck")
	cli := testenv.CLI{Program: filepath.Join(t.TempDir(), "paceline")}
	testenv.Run(t, "go", "build", "-o", cli.Program, "../../cmd/paceline")
	bucket := t.TempDir()
	pool := cli.Up(t, t.TempDir(), nodes, "--object-store", "file://"+bucket)
	t.Log(pool.Do(t, "image", "import", "debian", filepath.Join(debian, "debian.qcow2")))

	// The boots come first, while the node caches are empty.
	t.Run("boots on two nodes at once", func(t *testing.T) {
		uris := []string{pool.CreateVolume(t, "vm-0", "debian", 0), pool.CreateVolume(t, "vm-1", "debian", 1)}
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
		defer cancel()
		var guests errgroup.Group
		for _, uri := range uris {
			guests.Go(func() error {
				console, err := exec.CommandContext(ctx, filepath.Join(debian, "boot"), uri).CombinedOutput()
				if err != nil || !strings.Contains(string(console), "GUEST-READY") {
					return fmt.Errorf("the guest did not get ready (%w):\n%s", err, console)
				}
				return nil
			})
		}
		if err := guests.Wait(); err != nil {
			t.Fatal(err)
		}

		img, fetched := fetchedBytes(t, pool.Dir)
		for node, uri := range uris {
			share := 100 * float64(fetched[node]) / float64(img.StoredBytes)
			t.Logf("node %d: GUEST-READY, having fetched %.1f MiB, which is %.1f%% of the image as stored", node, float64(fetched[node])/(1<<20), share)
			if share == 0 || share >= 15 {
				t.Errorf("node %d fetched %.1f%% of the image", node, share)
			}
			after := filepath.Join(t.TempDir(), "after.raw")
			testenv.Run(t, "qemu-img", "convert", "-f", "raw", uri, after)
			t.Log(testenv.Run(t, "e2fsck", "-fn", after))
			if same(t, after, filepath.Join(debian, "debian.raw")) {
				t.Errorf("the guest on node %d wrote nothing", node)
			}
		}
	})

	t.Run("equals its raw form on every node, whatever other volumes write", func(t *testing.T) {
		written := pool.CreateVolume(t, "written", "debian", 0)
		for node := range nodes {
			uri := pool.CreateVolume(t, fmt.Sprint("check-", node), "debian", node)
			testenv.Run(t, "qemu-io", "-f", "raw", "-c", "write -P 0x5a 200M 3M", "-c", "read -P 0x5a 200M 3M", written)
			if !same(t, uri, filepath.Join(debian, "debian.raw")) {
				t.Errorf("the volume on node %d differs from the image", node)
			}
		}
	})

	t.Run("takes few objects, and its deletion frees only its own", func(t *testing.T) { checkBucket(t, pool, bucket) })
}

// same reports whether qemu-img finds two raw disks identical.
func same(t *testing.T, a, b string) bool {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "qemu-img", "compare", "-f", "raw", "-F", "raw", a, b)
	output, err := cmd.CombinedOutput()
	if err != nil && cmd.ProcessState.ExitCode() != 1 {
		t.Fatalf("qemu-img compare: %v\n%s", err, output)
	}
	t.Logf("qemu-img compare %s: %s", a, output)
	return err == nil
}

// fetchedBytes returns the pool's one image, and what each node's volumes have drawn from peers.
func fetchedBytes(t *testing.T, dir string) (img catalog.Image, fetched []int64) {
	t.Helper()
	pool, err := local.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	images, err := pool.List(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	reports, err := pool.Reports(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for _, report := range reports {
		fetched = append(fetched, report.FetchedBytes)
	}
	return images[0], fetched
}
