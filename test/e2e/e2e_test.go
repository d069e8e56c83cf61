//go:build e2e

// Package e2e uses Paceline as a person would, through kubectl, on the kind cluster that hack/cluster makes.
//
// The steps of a test tell one story and build on each other. TestCluster installs, imports, boots, changes the pool, breaks
// things and deletes everything. TestHelm installs the first release, and upgrades it twice under running guests.
// Each starts by removing what an earlier run left, so it can be repeated on a standing cluster.
package e2e

import (
	"strings"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
)

type step struct {
	name string
	run  func(*testing.T)
}

// runSteps stops at the first that fails.
func runSteps(t *testing.T, steps []step) {
	testenv.NeedEnv(t, "KIND_CLUSTER_NAME", "test-cluster")
	testenv.NeedPrograms(t, "kubectl", "docker", "kind", "cksum", "qemu-img", "debugfs")
	// The suite deletes things cluster-wide.
	if context := strings.TrimSpace(kubectl(t, "config", "current-context")); context != "kind-paceline" {
		t.Fatalf("the current context is %q, not that of hack/cluster", context)
	}
	t.Cleanup(func() {
		if t.Failed() {
			dump(t)
		}
	})

	installPlugin(t)
	for _, step := range steps {
		if !t.Run(step.name, step.run) {
			return
		}
	}
}

func TestCluster(t *testing.T) {
	s := &story{debian: testenv.NeedEnv(t, "PACELINE_DEBIAN", "test-cluster")}
	runSteps(t, []step{
		{"start clean", startClean},
		{"one command installs everything", s.install},
		{"a tainted node gets an agent, and joins no repository", s.taintedNode},
		{"roles give no more than is needed", s.roles},
		{"a fleet waits for its image", s.missingImage},
		{"the sample imports Debian", s.importDebian},
		{"the tutorial's commands", s.tutorial},
		{"pods read and write their own disk.img", s.diskFile},
		{"mounting needs the repository's consent", s.mountOptIn},
		{"kubectl scale", s.scale},
		{"three rollouts from cold", s.rollouts},
		{"status, doctor and report", s.watch},
		{"imports run under restricted Pod Security", s.restrictedImport},
		{"a fleet gets no pod that Pod Security refuses", s.podSecurity},
		{"an editor uploads a file and exports it", s.uploadAndExport},
		{"a missing source is named", s.missingSource},
		{"another namespace is refused until the image is shared", s.sharing},
		{"copies follow a change of capacity", s.changeCapacity},
		{"a claim smaller than its image is told both sizes", s.smallClaim},
		{"QEMU boots from a claim as uid 107, and the mounter serves its hits", s.bootFromClaim},
		{"a committed volume starts a fleet of block devices", s.commit},
		{"a fleet of VMs boots Debian twice, under a stand-in for KubeVirt", s.virtualMachines},
		{"a blank claim is written, and grows in use", s.growBlankClaim},
		{"its snapshot is restored, and it is cloned, on other nodes", s.snapshotAndClone},
		{"a movable claim follows its pod", s.followPod},
		{"a ReadWriteMany device is used on two nodes, and moves to the one that keeps it", s.shareDevice},
		{"no process crashed or lacked a permission", s.quiet},
		{"a Deployment with claims is rolled out, shares them, and outlasts their growth and their agent", s.rollingUpdate},
		{"a pod's socket serves its volume alone, and outlasts its agent", s.socketMode},
		{"I/O goes on through SIGKILL of its agent", s.killAgent},
		{"and through a rolling restart of all agents", s.restartAgents},
		{"and without an operator", s.deleteOperator},
		{"a drained node says when it can go", s.drain},
		{"a lost node's copies are rebuilt", s.loseNode},
		{"I/O goes on while another node is stopped, and that one's block claim outlives it", s.restartNode},
		{"the pods of a killed mounter are replaced", s.killMounters},
		{"deleting the workloads leaves no mount", s.deleteEveryWorkload},
		{"with a bucket, an imported and a committed image outlive every data folder, and Debian boots from each", s.outliveDataFolders},
		{"deleting everything leaves nothing", s.deleteEverything},
	})
}

func TestHelm(t *testing.T) {
	u := &upgrade{}
	runSteps(t, []step{
		{"start clean", startClean},
		{"a new installation has no legacy mounter", installChart},
		{"the first release runs guests, with other folders", u.installRelease},
		{"an upgrade with a tainted node leaves only the released mounters that have mounts", u.upgradeRelease},
		{"new guests get the new mounter, and a released one goes after its last volume", u.retireOneMounter},
		{"the next upgrade replaces mounters under guests while a node is not ready", u.upgradeAgain},
		{"a new leader retires the last released mounter", u.changeLeader},
		{"a forgotten volume is deleted by a command", u.deleteForgottenVolume},
		{"Helm uninstalls it, but not from under a fleet", u.uninstallChart},
	})
}

// story is what the steps hand on.
type story struct {
	// debian is the folder that hack/debian-image filled.
	debian string
	// server is the URL of the web server in the cluster.
	server string
	// rawSum is what cksum prints for the raw Debian image.
	rawSum string
	// writer is the pod that has written to its disk.img, and readers are those that have not.
	writer  string
	readers []string
	// witness verifies its I/O through the faults.
	witness witness
}
