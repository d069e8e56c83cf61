//go:build e2e

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

const (
	chart       = config + "/chart"
	helmProgram = "../../bin/helm"
	// The components of the mounters' DaemonSets.
	mounters       = "mounter-v2"
	legacyMounters = "mounter"
)

func helm(t *testing.T, args ...string) string {
	t.Helper()
	output, err := tryHelm(args...)
	if err != nil {
		t.Fatal(err)
	}
	return output
}

// tryHelm allows for a rollout, which takes the nodes one by one.
func tryHelm(args ...string) (string, error) {
	return tryFor(3*patience, nil, helmProgram, append(args, "--namespace", system, "--timeout", (2*patience).String())...)
}

func awaitWorkloads(t *testing.T, mounterComponent string) {
	t.Helper()
	kubectl(t, "rollout", "status", "-n", system, "deployment/paceline-operator")
	kubectl(t, "rollout", "status", "-n", system, "daemonset/paceline-agent")
	kubectl(t, "wait", "-n", system, "--for=jsonpath={.status.numberReady}=3", "--timeout=3m", "daemonset/paceline-agent", "daemonset/paceline-"+mounterComponent)
	kubectl(t, "wait", "--for=create", "--timeout=2m", "imagerepository/default")
	// The nodes share the machine's disk, of which less than the default may be free.
	patch(t, "imagerepository/default", `{"spec": {"keepFreePercent": 1}}`)
	awaitEpochReached(t)
}

func installChart(t *testing.T) {
	helm(t, "install", "paceline", chart, "--create-namespace", "--wait", "--set", "dataDir=/var/lib/unused")
	if got := strings.Fields(kubectl(t, "get", "daemonsets", "-n", system, "-o", "jsonpath={.items[*].metadata.name}")); !slices.Equal(got, []string{"paceline-agent", "paceline-" + mounters}) {
		t.Errorf("the DaemonSets are %q", got)
	}
	// Once every node has its label, the operator sets none behind the back of the hook that takes them off.
	awaitWorkloads(t, mounters)
	kubectl(t, "wait", "--for=jsonpath={.metadata.labels.paceline\\.io/repository}=default", "--timeout=4m", "node/"+workers[0], "node/"+workers[1], "node/"+workers[2])
	uninstallChart(t)
}

func (u *upgrade) uninstallChart(t *testing.T) {
	_, err := try(nil, helmProgram, "uninstall", "paceline", "--namespace", system)
	if err == nil || !strings.Contains(err.Error(), "MultiDeployment default/"+u.beside.name) {
		t.Fatalf("under a running fleet, uninstalling gives %v", err)
	}
	u.beside.goesOn(t)
	u.beside.stop(t)
	uninstallChart(t)
}

func uninstallChart(t *testing.T) {
	t.Helper()
	prepareUninstall(t)
	helm(t, "uninstall", "paceline")
	awaitNothingLeft(t)
	kubectl(t, "delete", "namespace", system)
}

// awaitNothingLeft looks for every kind of object that an installation makes or marks, but for its namespace.
func awaitNothingLeft(t *testing.T) {
	t.Helper()
	eventually(t, func() error {
		left := remains(t)
		const kinds = "crds,clusterroles,clusterrolebindings,csidrivers,storageclasses,validatingadmissionpolicies,validatingadmissionpolicybindings"
		for name := range strings.Lines(kubectl(t, "get", kinds, "-o", "name")) {
			if strings.Contains(name, "paceline") {
				left = append(left, name)
			}
		}
		left = append(left, strings.Fields(kubectl(t, "get", "nodes", "-l", "paceline.io/repository", "-o", "name")+kubectl(t, "get", "pods", "-n", system, "-o", "name"))...)
		if len(left) > 0 {
			return fmt.Errorf("left after uninstalling: %q", left)
		}
		return nil
	})
}
