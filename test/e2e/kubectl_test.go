//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

const (
	system = "paceline-system"
	// patience bounds every command and every wait. It is long because the kubelet retries a refused volume at
	// intervals of up to two minutes.
	patience = 5 * time.Minute
)

// try runs a program and returns its standard output. The error holds all that it printed.
func try(input io.Reader, program string, args ...string) (string, error) {
	return tryFor(patience, input, program, args...)
}

func tryFor(limit time.Duration, input io.Reader, program string, args ...string) (string, error) {
	// Not the test's context, which has ended by the time a failed run is dumped.
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	var stdout, stderr bytes.Buffer
	command := exec.CommandContext(ctx, program, args...)
	command.Stdin, command.Stdout, command.Stderr = input, &stdout, &stderr
	if err := command.Run(); err != nil {
		return stdout.String(), fmt.Errorf("%s %s: %w\n%s%s", program, strings.Join(args, " "), err, &stdout, &stderr)
	}
	return stdout.String(), nil
}

func run(t *testing.T, input io.Reader, program string, args ...string) string {
	t.Helper()
	output, err := try(input, program, args...)
	if err != nil {
		t.Fatal(err)
	}
	return output
}

// untilDone repeats a program until it succeeds.
func untilDone(t *testing.T, program string, args ...string) (output string) {
	t.Helper()
	eventually(t, func() (err error) {
		output, err = try(nil, program, args...)
		return err
	})
	return output
}

// transient matches the failures of an API server or a kubelet that is overloaded or restarting, and of a lost race.
var transient = regexp.MustCompile(`connection refused|was refused|connection reset|connection lost|unexpected EOF|TLS handshake timeout|i/o timeout|` +
	`etcdserver:|\((Timeout|ServiceUnavailable|TooManyRequests|Conflict)\)|error dialing backend|the object has been modified`)

// repeatable lists the verbs that the suite uses only in ways that do no harm a second time.
var repeatable = []string{"apply", "events", "get", "logs", "patch", "rollout", "scale", "uncordon", "wait"}

func kubectl(t *testing.T, args ...string) string {
	t.Helper()
	return kubectlWith(t, "", args...)
}

func kubectlWith(t *testing.T, input string, args ...string) (output string) {
	t.Helper()
	eventually(t, func() (err error) {
		output, err = try(strings.NewReader(input), "kubectl", args...)
		if err != nil && (!slices.Contains(repeatable, args[0]) || !transient.MatchString(err.Error())) {
			t.Fatal(err)
		}
		return err
	})
	return output
}

// show logs a kubectl command with its output, and returns the output.
func show(t *testing.T, args ...string) string {
	t.Helper()
	output := kubectl(t, args...)
	t.Logf("$ kubectl %s\n%s", strings.Join(args, " "), output)
	return output
}

func apply(t *testing.T, manifest string) {
	t.Helper()
	kubectlWith(t, manifest, "apply", "-f", "-")
}

func patch(t *testing.T, object, change string) {
	t.Helper()
	kubectl(t, "patch", object, "--type=merge", "-p", change)
}

// get decodes what `kubectl get` returns for the arguments.
func get[T any](t *testing.T, args ...string) *T {
	t.Helper()
	object := new(T)
	if err := json.Unmarshal([]byte(kubectl(t, append([]string{"get", "-o", "json"}, args...)...)), object); err != nil {
		t.Fatal(err)
	}
	return object
}

// inPod runs a shell script in a pod of the default namespace.
func inPod(t *testing.T, pod, script string) string {
	t.Helper()
	return kubectl(t, "exec", pod, "--", "bash", "-euo", "pipefail", "-c", script)
}

// eventually repeats check until it returns nil, and fails with its last error if that takes too long.
func eventually(t *testing.T, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(time.Second) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", patience, err)
		}
	}
}

// awaitCondition waits until an object's condition has the status and describes its current spec. A reason of ""
// stands for any.
func awaitCondition(t *testing.T, namespace, object, kind string, status metav1.ConditionStatus, reason string) (found metav1.Condition) {
	t.Helper()
	type observed struct {
		Metadata metav1.ObjectMeta    `json:"metadata"`
		Status   v1alpha1.Observation `json:"status"`
	}
	eventually(t, func() error {
		o := get[observed](t, "-n", namespace, object)
		c := meta.FindStatusCondition(o.Status.Conditions, kind)
		if c == nil || c.ObservedGeneration != o.Metadata.Generation || c.Status != status || reason != "" && c.Reason != reason {
			return fmt.Errorf("%s of generation %d has %+v, want %s=%s %s", object, o.Metadata.Generation, c, kind, status, reason)
		}
		found = *c
		return nil
	})
	return found
}

func awaitReady(t *testing.T, namespace, object string) {
	t.Helper()
	awaitCondition(t, namespace, object, v1alpha1.ConditionReady, metav1.ConditionTrue, "")
}

// awaitRefusal waits until the kubelet has been refused a volume for the pod, in words that include the text.
func awaitRefusal(t *testing.T, pod *corev1.Pod, text string) {
	t.Helper()
	eventually(t, func() error {
		messages := kubectl(t, "get", "events", "-n", pod.Namespace, "-o", "jsonpath={.items[*].message}",
			"--field-selector", "reason=FailedMount,involvedObject.uid="+string(pod.UID))
		if !strings.Contains(messages, text) {
			return fmt.Errorf("pod %s was not refused with %q: %s", pod.Name, text, messages)
		}
		return nil
	})
	if phase := get[corev1.Pod](t, "-n", pod.Namespace, "pod", pod.Name).Status.Phase; phase != corev1.PodPending {
		t.Fatalf("pod %s was refused its volume, and is %s", pod.Name, phase)
	}
}

// dump logs what explains a failure.
func dump(t *testing.T) {
	for _, args := range []string{
		"get pods -A -o wide",
		"get nodes,daemonsets -A -o wide",
		"get paceline -A -o yaml",
		"get events -A --sort-by=.lastTimestamp --field-selector=type=Warning",
		"logs -n " + system + " -l app.kubernetes.io/name=paceline --all-containers --prefix --tail=100 --ignore-errors",
		"logs -l paceline.io/role --prefix --tail=20 --ignore-errors",
	} {
		output, err := try(nil, "kubectl", strings.Fields(args)...)
		if err != nil {
			output = err.Error()
		}
		t.Logf("$ kubectl %s\n%s", args, output)
	}
}
