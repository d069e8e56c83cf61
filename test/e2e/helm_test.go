//go:build e2e

package e2e

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
)

const chart = config + "/chart"

func helm(t *testing.T, args ...string) string {
	t.Helper()
	return run(t, nil, "../../bin/helm", append(args, "--namespace", system)...)
}

func awaitWorkloads(t *testing.T) {
	t.Helper()
	kubectl(t, "rollout", "status", "-n", system, "deployment/paceline-operator")
	kubectl(t, "rollout", "status", "-n", system, "daemonset/paceline-agent")
	kubectl(t, "wait", "-n", system, "--for=jsonpath={.status.numberReady}=3", "--timeout=3m", "daemonset/paceline-agent", "daemonset/paceline-mounter")
	kubectl(t, "wait", "--for=create", "--timeout=2m", "imagerepository/default")
	// The nodes share the machine's disk, of which less than the default may be free.
	patch(t, "imagerepository/default", `{"spec": {"keepFreePercent": 1}}`)
	awaitEpochReached(t)
}

func (s *story) installChart(t *testing.T) {
	helm(t, "install", "paceline", chart, "--create-namespace", "--set", "dataDir=/var/lib/elsewhere,writeCacheDir=/var/lib/fast,log.format=json")
	awaitWorkloads(t)
	raw, data := randomImage(t)
	kubectl(t, "paceline", "image", "import", "random", raw)
	patch(t, "imagerepository/default", `{"spec": {"cache": {"size": 0, "memory": 0}}}`) // so that reads keep needing the other agents
	s.witness = startWitness(t, "random", workers[0], bytes.NewReader(data), 1, 47)
	onNode(t, workers[0], "test -s /var/lib/fast/write-cache -a -d /var/lib/elsewhere/chunks")
}

func (s *story) upgradeChart(t *testing.T) {
	run(t, nil, "docker", "tag", "paceline:dev", "paceline:next")
	run(t, nil, "kind", "load", "docker-image", "paceline:next")
	helm(t, "upgrade", "paceline", chart, "--reuse-values", "--set", "image.tag=next")
	awaitWorkloads(t)
	s.witness.goesOn(t)
	for component, want := range map[string]string{"operator": "next", "agent": "next", "mounter": "dev"} {
		eventually(t, func() error {
			images := kubectl(t, "get", "pods", "-n", system, "-l", "app.kubernetes.io/component="+component, "-o", "jsonpath={.items[*].spec.containers[*].image}")
			if got := slices.Compact(strings.Fields(images)); !slices.Equal(got, []string{"paceline:" + want}) {
				return fmt.Errorf("the %ss run %v", component, got)
			}
			return nil
		})
	}
}

func (s *story) uninstallChart(t *testing.T) {
	if _, err := try(nil, "../../bin/helm", "uninstall", "paceline", "--namespace", system); err == nil || !strings.Contains(err.Error(), "MultiDeployment default/witness") {
		t.Fatalf("under a running fleet, uninstalling gives %v", err)
	}
	s.witness.goesOn(t)
	kubectl(t, "delete", "multideployment", "witness", "--cascade=foreground")
	eventually(t, func() error { _, err := try(nil, "kubectl", "paceline", "uninstall", "--delete-images"); return err })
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
