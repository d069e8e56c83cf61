//go:build e2e

package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

var workers = []string{"paceline-worker", "paceline-worker2", "paceline-worker3"}

const (
	controlPlane = "paceline-control-plane"
	excludeLabel = "paceline.io/exclude"
)

func startClean(t *testing.T) {
	for _, node := range workers {
		patch(t, "node/"+node, `{"metadata": {"labels": {"`+excludeLabel+`": null}}, "spec": {"taints": null, "unschedulable": false}}`)
	}
	kubectl(t, "label", "--overwrite", "node", controlPlane, excludeLabel+"=true")
	if kubectl(t, "get", "crd", "diskimages.paceline.io", "--ignore-not-found") != "" {
		deleteWorkloads(t)
		uninstall(t)
	}
	for _, node := range workers {
		onNode(t, node, "rm -rf /var/lib/paceline /var/lib/elsewhere /var/lib/fast /var/lib/unused")
	}
}

func (s *story) install(t *testing.T) {
	kubectl(t, "apply", "-k", config+"/default")
	awaitWorkloads(t, mounters)
	show(t, "get", "imagerepositories,storagenodes")
	if allowed := repository(t).Spec.MountNamespaces; len(allowed) > 0 {
		t.Errorf("the default repository lets the kernel mount the images of %v", allowed)
	}
	apply(t, namespaces)
}

// taintedNode lets the agent and the mounter onto the control plane, which has a taint, and takes them off again.
func (s *story) taintedNode(t *testing.T) {
	onControlPlane := func() []corev1.Pod {
		return get[corev1.PodList](t, "pods", "-n", system, "--field-selector=spec.nodeName="+controlPlane).Items
	}
	kubectl(t, "label", "node", controlPlane, excludeLabel+"-")
	eventually(t, func() error {
		for _, pod := range onControlPlane() {
			if log, _ := try(nil, "kubectl", "logs", "-n", system, pod.Name); strings.Contains(log, "node-role.kubernetes.io/control-plane:NoSchedule") {
				return nil
			}
		}
		return errors.New("no agent on the control plane has named its taint")
	})
	if nodes := get[v1alpha1.StorageNodeList](t, "storagenodes").Items; len(nodes) != len(workers) {
		t.Errorf("there are %d StorageNodes", len(nodes))
	}
	kubectl(t, "label", "node", controlPlane, excludeLabel+"=true")
	eventually(t, func() error {
		if left := onControlPlane(); len(left) > 0 {
			return fmt.Errorf("the control plane still has %s", left[0].Name)
		}
		return nil
	})
}

func (s *story) roles(t *testing.T) {
	kubectl(t, "create", "rolebinding", "editor", "-n", tenant, "--clusterrole=edit", "--user=editor")
	kubectl(t, "create", "rolebinding", "viewer", "-n", tenant, "--clusterrole=view", "--user=viewer")
	const account = "system:serviceaccount:" + system + ":"
	for _, c := range []struct{ user, namespace, action, want string }{
		{"editor", tenant, "create diskimages", "yes"},
		{"editor", tenant, "patch multideployments --subresource=scale", "yes"},
		{"editor", tenant, "patch diskimages --subresource=status", "no"},
		{"editor", tenant, "patch imagerepositories", "no"},
		{"viewer", tenant, "list multideployments", "yes"},
		{"viewer", tenant, "create multideployments", "no"},
		{account + "paceline-agent", system, "get secrets", "no"},
		{account + "paceline-agent", system, "patch configmaps", "no"},
		{account + "paceline-agent", tenant, "patch diskimages --subresource=status", "no"},
		{account + "paceline-operator", tenant, "list secrets", "no"},
	} {
		// kubectl exits with 1 when it says no.
		answer, err := try(nil, "kubectl", append([]string{"auth", "can-i", "--as", c.user, "-n", c.namespace}, strings.Fields(c.action)...)...)
		if !strings.HasPrefix(answer, c.want) {
			t.Errorf("can %s %s in %s? got %q (%v), want %s", c.user, c.action, c.namespace, answer, err, c.want)
		}
	}
}

func (s *story) quiet(t *testing.T) {
	for _, pod := range get[corev1.PodList](t, "pods", "-n", system).Items {
		for _, c := range pod.Status.ContainerStatuses {
			if c.RestartCount > 0 {
				t.Errorf("%s restarted %d times:\n%s", pod.Name, c.RestartCount, kubectl(t, "logs", "-n", system, "--previous", pod.Name, "-c", c.Name))
			}
		}
		for line := range strings.Lines(kubectl(t, "logs", "-n", system, "--all-containers", pod.Name)) {
			// A namespace that is being deleted refuses every new object in the same words, such as an event of its image.
			denied := strings.Contains(line, "is forbidden: ") && !strings.Contains(line, "because it is being terminated")
			if denied || pod.Labels["app.kubernetes.io/component"] != "operator" && strings.Contains(line, "level=ERROR") {
				t.Errorf("%s: %s", pod.Name, line)
			}
		}
	}
}

func (s *story) deleteEveryWorkload(t *testing.T) {
	// The same look that must find nothing afterwards finds each kind of thing beforehand.
	scaleTo(t, "fleet", 1)
	before := strings.Join(remains(t), "\n")
	for _, kind := range []string{"fuse.paceline", "ext4", "loop device", "overlay"} {
		if !strings.Contains(before, kind) {
			t.Fatalf("pods are running, and no %s is seen among:\n%s", kind, before)
		}
	}
	deleteWorkloads(t)
}

func (s *story) deleteEverything(t *testing.T) {
	deleteImages(t)
	// The operator has gone too early, and an image is left with its finalizer.
	apply(t, strings.Replace(tenantImage("late", s.server), tenant, "default", 1))
	kubectl(t, "wait", "--for=jsonpath={.metadata.finalizers}", "diskimage/late")
	kubectl(t, "delete", "-n", system, "deployment/paceline-operator", "--cascade=foreground")
	if _, err := try(nil, "kubectl", "paceline", "uninstall"); err == nil || !strings.Contains(err.Error(), "default/late") {
		t.Errorf("with an image left, uninstalling gives %v", err)
	}
	uninstall(t)
	awaitNothingLeft(t)
}

func deleteWorkloads(t *testing.T) {
	t.Helper()
	kubectl(t, "delete", "multideployments", "--all", "-A", "--cascade=foreground")
	deleteClaims(t)
	removeSnapshots(t)
	kubectl(t, "delete", "namespace", tenant, web, "--ignore-not-found")
	eventually(t, func() error {
		if left := remains(t); len(left) > 0 {
			return fmt.Errorf("no pod uses a volume, and there remain %q", left)
		}
		return nil
	})
}

// uninstall follows docs/install.md.
func uninstall(t *testing.T) {
	t.Helper()
	prepareUninstall(t)
	kubectl(t, "delete", "-k", config+"/default", "--ignore-not-found")
}

// prepareUninstall is refused until the nodes have reported that their volumes are gone.
func prepareUninstall(t *testing.T) {
	t.Helper()
	untilDone(t, "kubectl", "paceline", "uninstall", "--delete-images")
}

// remains lists the mounts, loop devices and overlays of volumes, as the nodes see them.
func remains(t *testing.T) []string {
	t.Helper()
	var found []string
	for _, node := range workers {
		for line := range strings.Lines(onNode(t, node, `
			findmnt -rn -o FSTYPE,TARGET | grep -e 'kubernetes.io~csi' -e ' /run/paceline/' -e '^fuse.paceline'
			grep -l 'disk.img' /sys/block/loop*/loop/backing_file 2>/dev/null | sed 's/^/loop device /'
			find /var/lib/paceline/volumes `+dataDir+`/volumes -mindepth 1 -maxdepth 1 2>/dev/null | sed 's/^/overlay /'`)) {
			found = append(found, node+": "+strings.TrimSpace(line))
		}
	}
	return found
}

func onNode(t *testing.T, node, script string) string {
	t.Helper()
	return run(t, nil, "docker", "exec", node, "sh", "-c", script)
}

func repository(t *testing.T) *v1alpha1.ImageRepository {
	t.Helper()
	return get[v1alpha1.ImageRepository](t, "imagerepository", "default")
}

// awaitEpochReached waits until every worker is in the placement and holds the copies that it is given.
func awaitEpochReached(t *testing.T) {
	t.Helper()
	eventually(t, func() error {
		status := repository(t).Status
		placed := slices.EqualFunc(status.Nodes, workers, func(n v1alpha1.NodeShare, name string) bool { return n.Name == name })
		if !placed || status.Progress != "3/3" {
			return fmt.Errorf("the repository has %+v", status)
		}
		return nil
	})
	awaitReady(t, "", "imagerepository/default")
}
