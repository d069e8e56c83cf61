//go:build e2e

package e2e

import (
	"crypto/md5"
	"fmt"
	"io"
	"strconv"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
)

// witnessScript ends at the first I/O error or wrong byte. Each round it reads a MiB of the image and compares its hash,
// reads back an earlier write, and writes anew. It counts the rounds in a file.
const witnessScript = `
sums=($SUMS); patterns=()
io() { qemu-io -f raw --cache=none "$@" $DISK >/tmp/out 2>&1 && ! grep -q failed /tmp/out || { cat /tmp/out; exit 1; }; }
for ((round = 1; ; round++)); do
  at=$((RANDOM % ${#sums[@]})) slot=$((RANDOM % 16)) pattern=$((round % 255 + 1))
  sum=$(dd if=$DISK bs=1M skip=$((FIRST + at)) count=1 iflag=direct status=none | md5sum)
  [[ $sum == ${sums[at]}* ]] || { echo "MiB $((FIRST + at)) is wrong"; exit 1; }
  earlier=(); [[ -z ${patterns[slot]:-} ]] || earlier=(-c "read -P ${patterns[slot]} $((slot * 64))k 64k")
  io "${earlier[@]}" -c "write -P $pattern $((slot * 64))k 64k" -c flush
  patterns[slot]=$pattern
  echo $round >/tmp/next; mv /tmp/next /tmp/rounds
  sleep 0.5
done`

// disk is how a witness gets its volume: the MultiDeployment's spec.volume, and the path to open.
type disk struct{ volume, path string }

var (
	fileDisk  = disk{"{mode: File}", "/disk/disk.img"}
	blockDisk = disk{"{mode: Block, mountPath: /dev/disk}", "/dev/disk"}
)

// witness is the one pod of a MultiDeployment that does verified reads and writes.
type witness struct {
	name string
	pod  corev1.Pod
}

// startWitness has it read so many MiB of an image from first on, which must be at least 1. raw is the image's content.
// No taint keeps it off its node or evicts it.
func startWitness(t *testing.T, name, image, node string, d disk, raw io.ReaderAt, first, count int) witness {
	t.Helper()
	var sums []string
	piece := make([]byte, 1<<20)
	for at := range count {
		if _, err := raw.ReadAt(piece, int64(first+at)<<20); err != nil {
			t.Fatal(err)
		}
		sums = append(sums, fmt.Sprintf("%.6x", md5.Sum(piece)))
	}
	apply(t, fmt.Sprintf(`
apiVersion: paceline.io/v1alpha1
kind: MultiDeployment
metadata: {name: %s}
spec:
  image: {name: %s}
  replicas: 1
  volume: %s
  prefetch: {mode: "Off"}
  template:
    spec:
      terminationGracePeriodSeconds: 1
      nodeSelector: {kubernetes.io/hostname: %s}
      tolerations: [{operator: Exists}]
      containers:
        - name: main
          image: %s
          command: [bash, -euo, pipefail, -c, %q]
          env: [{name: DISK, value: %s}, {name: FIRST, value: "%d"}, {name: SUMS, value: %q}]
`, name, image, d.volume, node, toolsImage, strings.ReplaceAll(witnessScript, "$", "$$"), d.path, first, strings.Join(sums, " ")))
	w := witness{name, awaitPods(t, name, 1)[0]}
	w.goesOn(t)
	return w
}

// stop returns once the pod and its volume are gone.
func (w witness) stop(t *testing.T) {
	t.Helper()
	untilDone(t, "kubectl", "delete", "multideployment", w.name, "--cascade=foreground", "--ignore-not-found")
	kubectl(t, "wait", "--for=delete", "--timeout=4m", "pod/"+w.pod.Name)
}

// goesOn waits for ten more rounds of the same process.
func (w witness) goesOn(t *testing.T) {
	t.Helper()
	target := -1
	eventually(t, func() error {
		if c := get[corev1.Pod](t, "pod", w.pod.Name).Status.ContainerStatuses[0]; c.RestartCount > 0 || c.State.Running == nil {
			t.Fatalf("the witness has ended:\n%s", kubectl(t, "logs", w.pod.Name, "--previous="+strconv.FormatBool(c.State.Running != nil)))
		}
		count, err := try(nil, "kubectl", "exec", w.pod.Name, "--", "cat", "/tmp/rounds")
		if err != nil { // before the first round, or while the kubelet is away
			return err
		}
		rounds, err := strconv.Atoi(strings.TrimSpace(count))
		if err != nil {
			return err
		}
		if target < 0 {
			target = rounds + 10
		}
		if rounds < target {
			return fmt.Errorf("the witness stands at round %d", rounds)
		}
		t.Logf("the witness has verified %d rounds", rounds)
		return nil
	})
}
