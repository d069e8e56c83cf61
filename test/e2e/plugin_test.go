//go:build e2e

package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/cli/status"
	"github.com/paceline-io/paceline/internal/cli/volumes"
)

// installPlugin puts the program on PATH, as the manual says.
func installPlugin(t *testing.T) {
	program, err := filepath.Abs("../../bin/paceline")
	dir := t.TempDir()
	for _, name := range []string{"kubectl-paceline", "kubectl_complete-paceline"} {
		err = errors.Join(err, os.Symlink(program, filepath.Join(dir, name)))
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
}

// randomImage writes 48 MiB of noise, with a hole of 16 MiB after it.
func randomImage(t *testing.T) (path string, data []byte) {
	path, data = filepath.Join(t.TempDir(), "random.raw"), make([]byte, 64<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data[:48<<20])
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path, data
}

// uploadAndExport acts as a user who may only edit a namespace with restricted Pod Security.
func (s *story) uploadAndExport(t *testing.T) {
	asEditor := func(args ...string) []string { return append(args, "-n", tenant, "--as=editor") }
	raw, data := randomImage(t)
	qcow2, exported := raw+".qcow2", raw+".out"
	run(t, nil, "qemu-img", "convert", "-O", "qcow2", raw, qcow2)
	show(t, asEditor("paceline", "image", "import", "uploaded", qcow2)...)
	kubectl(t, asEditor("paceline", "image", "export", "uploaded", exported)...)
	got, err := os.ReadFile(exported)
	var stat syscall.Stat_t
	if err != nil || !bytes.Equal(got, data) || syscall.Stat(exported, &stat) != nil || stat.Blocks*512 > 49<<20 {
		t.Errorf("the export differs, or is not sparse at %d blocks (%v)", stat.Blocks, err)
	}

	if err := os.WriteFile(raw, []byte("<!DOCTYPE html>"+strings.Repeat("<p>Sign in.</p>\n", 1<<20)), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := try(nil, "kubectl", asEditor("paceline", "image", "import", "page", raw)...); err == nil || !strings.Contains(err.Error(), "HTML") || strings.Contains(err.Error(), "pipe") {
		t.Errorf("uploading a web page gives %v", err)
	}
	kubectl(t, asEditor("paceline", "image", "delete", "page")...)
}

func (s *story) watch(t *testing.T) {
	show(t, "paceline", "status")
	var got status.Status
	if err := json.Unmarshal([]byte(kubectl(t, "paceline", "status", "-o", "json")), &got); err != nil {
		t.Fatal(err)
	}
	if r := got.Repositories[0]; r.State != "Ready" || len(r.Nodes) != len(workers) || r.Nodes[0].UsedBytes == 0 || r.Images[0].Volumes < fleetSize {
		t.Errorf("the status is %+v", got)
	}
	awaitDoctor(t)
	if checks, err := try(nil, "kubectl", "paceline", "doctor", controlPlane); err == nil || !strings.Contains(checks, "tolerations") {
		t.Errorf("for a node without Paceline, doctor says (%v):\n%s", err, checks)
	}
	refuseToDeleteUsedVolume(t, podsOf(t, "disks")[0])
	if words := kubectl(t, "__complete", "paceline", "report", ""); !strings.Contains(words, "fleet\n") {
		t.Errorf("the completions are %q", words)
	}

	path := filepath.Join(t.TempDir(), "fleet.html")
	kubectl(t, "paceline", "report", "fleet", "--file", path)
	page, err := os.ReadFile(path)
	fleet := get[v1alpha1.MultiDeployment](t, "multideployment", "fleet").Status
	for _, want := range []string{fleet.Speedup.Factor + "×", fmt.Sprint(fleet.Chunks.Hits, " had been prefetched"), podsOf(t, "fleet")[0].Name} {
		if !bytes.Contains(page, []byte(want)) {
			t.Errorf("the report lacks %q (%v)", want, err)
		}
	}
}

// awaitDoctor waits until doctor checks every machine and finds no fault, and returns what it then says.
func awaitDoctor(t *testing.T) (checks string) {
	t.Helper()
	eventually(t, func() (err error) {
		checks, err = try(nil, "kubectl", "paceline", "doctor")
		if err == nil && strings.Count(checks, "/dev/fuse") != len(workers) {
			return fmt.Errorf("not every machine was checked:\n%s", checks)
		}
		return err
	})
	t.Log(checks)
	return checks
}

// awaitVolume returns the volume that `volume list` shows, and that matches.
func awaitVolume(t *testing.T, matches func(volumes.Volume) bool) (volume volumes.Volume) {
	t.Helper()
	eventually(t, func() error {
		listed := listVolumes(t)
		at := slices.IndexFunc(listed, matches)
		if at < 0 {
			return fmt.Errorf("the volume is not among %+v", listed)
		}
		volume = listed[at]
		return nil
	})
	return volume
}

func listVolumes(t *testing.T) []volumes.Volume {
	t.Helper()
	var listed struct{ Volumes []volumes.Volume }
	if err := json.Unmarshal([]byte(untilDone(t, "kubectl", "paceline", "volume", "list", "-o", "json")), &listed); err != nil {
		t.Fatal(err)
	}
	return listed.Volumes
}

func volumeOf(t *testing.T, pod corev1.Pod) volumes.Volume {
	t.Helper()
	return awaitVolume(t, func(v volumes.Volume) bool { return v.Pod == pod.Namespace+"/"+pod.Name })
}

// refuseToDeleteUsedVolume tries both checks on a running pod's volume: the command's, and that in the agent's pod.
func refuseToDeleteUsedVolume(t *testing.T, pod corev1.Pod) {
	volume := volumeOf(t, pod)
	if _, err := try(nil, "kubectl", "paceline", "volume", "delete", volume.Name); err == nil || !strings.Contains(err.Error(), "still exists") {
		t.Errorf("deleting a pod's volume gives %v", err)
	}
	eventually(t, func() error {
		for _, agent := range podsOfComponent(t, "agent") {
			if agent.Spec.NodeName != volume.Node {
				continue
			}
			_, err := try(nil, "kubectl", "exec", "-n", system, agent.Name, "--", "paceline", "volume", "unpublish", "--mounter-name=v2", volume.Name)
			if err == nil {
				t.Fatal("a mounted volume was unpublished")
			}
			if strings.Contains(err.Error(), "still mounted") {
				return nil
			}
			return err
		}
		return fmt.Errorf("node %s has no agent", volume.Node)
	})
}
