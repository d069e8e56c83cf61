//go:build e2e

package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/internal/testenv/s3test"
)

const asFile = "volumeMounts: [{name: disk, mountPath: /disk}]"

// outliveDataFolders begins with the image debian and no workload, and leaves the pool so again, without a bucket.
func (s *story) outliveDataFolders(t *testing.T) {
	kubectl(t, "delete", "namespace", web, "--ignore-not-found") // the source of debian
	server := addBucket(t)
	awaitCondition(t, "default", "diskimage/debian", v1alpha1.ConditionInObjectStore, metav1.ConditionTrue, "")

	apply(t, claimOfImage("draft", "3Gi")+"---"+podWithClaim("draft", toolsImage, workers[1], asFile))
	awaitPod(t, "draft")
	kubectl(t, "exec", "draft", "--", "qemu-io", "-f", "raw", "-c", "write "+beyondImage, "-c", "flush", "/disk/disk.img")
	apply(t, `{apiVersion: paceline.io/v1alpha1, kind: DiskImage, metadata: {name: committed}, spec: {source: {volume: {claimName: draft}}}}`)
	awaitReady(t, "default", "diskimage/committed")
	deleteClaims(t)
	awaitCondition(t, "", "imagerepository/default", v1alpha1.ConditionInObjectStore, metav1.ConditionTrue, "")
	report, _ := try(nil, "kubectl", "paceline", "doctor", workers[0]) // its other checks are not the subject here
	if t.Log(report); !strings.Contains(report, "An object was put, read by range, listed and deleted") {
		t.Error("doctor has not probed the bucket")
	}

	wipeDataFolders(t)
	for _, name := range []string{"debian", "committed"} {
		claim := strings.Replace(claimOfImage(name, "3Gi"), "DiskImage, name: debian", "DiskImage, name: "+name, 1)
		apply(t, claim+"---"+podWithClaim(name, qemuImage, workers[0], asFile))
	}
	for _, name := range []string{"debian", "committed"} {
		awaitPod(t, name)
		for _, file := range []string{"boot", "vmlinuz", "initrd"} {
			run(t, s.open(t, file), "kubectl", "exec", "-i", name, "--", "sh", "-c", "cat >/tmp/"+file)
		}
		if console := inPod(t, name, "sh /tmp/boot /disk/disk.img"); !strings.Contains(console, "GUEST-READY") {
			t.Fatalf("the guest of %s did not get ready:\n%s", name, console)
		}
		awaitCondition(t, "default", "diskimage/"+name, v1alpha1.ConditionIntact, metav1.ConditionTrue, "")
	}
	inPod(t, "committed", `cmp <(dd if=/disk/disk.img bs=1M skip=2500 count=1 status=none) <(head -c 1M /dev/zero | tr '\0' '\345')`)
	awaitEpochReached(t)
	awaitTwoCopies(t, workers...)
	t.Log(run(t, nil, "kubectl", "paceline", "status"))
	requireNoCredentials(t, server)

	deleteClaims(t)
	patch(t, "imagerepository/default", `{"spec": {"deletionGrace": "1s"}}`)
	kubectl(t, "delete", "diskimage", "committed")
	stored := archive.Open(server.Open(t, "e2e"), repository(t).Status.PoolID)
	eventually(t, func() error {
		images, err := stored.Images(t.Context())
		var names []string
		for _, img := range images {
			names = append(names, img.Name)
		}
		if err != nil || slices.Contains(names, "committed") || !slices.Contains(names, "debian") {
			return fmt.Errorf("the bucket has the images %v (%w)", names, err)
		}
		return nil
	})
	patch(t, "imagerepository/default", `{"spec": {"objectStore": null}}`)
}

// addBucket starts an S3 server on this machine's address in the nodes' network, and gives it to the running pool.
func addBucket(t *testing.T) *s3test.Server {
	t.Helper()
	gateway, err := netip.ParseAddr(strings.TrimSpace(onNode(t, workers[0], "ip -4 route show default | cut -d ' ' -f 3")))
	if err != nil {
		t.Fatalf("finding the nodes' gateway: %v", err)
	}
	for _, node := range workers { // this machine has no route to pods
		rule := " POSTROUTING -d " + gateway.String() + " -j MASQUERADE"
		onNode(t, node, "iptables -t nat -C"+rule+" 2>/dev/null || iptables -t nat -A"+rule)
	}
	server := s3test.StartOn(t, gateway.String())
	apply(t, fmt.Sprintf(`{apiVersion: v1, kind: Secret, metadata: {name: bucket, namespace: %s}, stringData: {AWS_ACCESS_KEY_ID: %q, AWS_SECRET_ACCESS_KEY: %q}}`,
		system, server.Credentials.AccessKeyID, server.Credentials.SecretAccessKey))
	patch(t, "imagerepository/default", fmt.Sprintf(`{"spec": {"objectStore": {"url": %q, "endpoint": %q, "secretName": "bucket"}}}`,
		server.Location("e2e").URL, server.Endpoint))
	return server
}

// wipeDataFolders empties every worker while no agent runs, and waits until all serve from new stores.
func wipeDataFolders(t *testing.T) {
	t.Helper()
	stores := func() (ids []string) {
		for _, node := range get[v1alpha1.StorageNodeList](t, "storagenodes").Items {
			ids = append(ids, node.Status.StoreID)
		}
		return ids
	}
	old := stores()
	kubectl(t, slices.Concat([]string{"label", "node"}, workers, []string{excludeLabel + "=true"})...)
	eventually(t, func() error {
		if left := kubectl(t, "get", "pods", "-n", system, "-o", "name", "-l", "app.kubernetes.io/name=paceline,app.kubernetes.io/component!=operator"); left != "" {
			return fmt.Errorf("the nodes still have %s", left)
		}
		return nil
	})
	for _, node := range workers {
		onNode(t, node, "rm -rf /var/lib/paceline")
	}
	kubectl(t, slices.Concat([]string{"label", "node"}, workers, []string{excludeLabel + "-"})...)
	eventually(t, func() error {
		if now := stores(); slices.ContainsFunc(now, func(id string) bool { return slices.Contains(old, id) }) {
			return fmt.Errorf("the stores were %v, and are %v", old, now)
		}
		return nil
	})
	for _, node := range workers {
		awaitReady(t, "", "storagenode/"+node)
	}
}

func requireNoCredentials(t *testing.T, server *s3test.Server) {
	t.Helper()
	for _, args := range []string{
		"get paceline,events,configmaps,pods -A -o yaml",
		"logs -n " + system + " -l app.kubernetes.io/name=paceline --all-containers --tail=-1",
	} {
		text := kubectl(t, strings.Fields(args)...)
		if strings.Contains(text, server.Credentials.AccessKeyID) || strings.Contains(text, server.Credentials.SecretAccessKey) {
			t.Errorf("kubectl %s shows a credential", args)
		}
	}
}
