package controllers

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
)

const signedURL = "https://images.invalid/disk.qcow2?signature=hunter2"

// awaitJob returns the image's Job once it may start. It is not the Job given as old.
func awaitJob(t *testing.T, diskImage *v1alpha1.DiskImage, old *batchv1.Job) *batchv1.Job {
	t.Helper()
	job := &batchv1.Job{ObjectMeta: named(diskImage.Namespace, jobName(diskImage))}
	await(t, job, "a started Job", func() bool { return !*job.Spec.Suspend && (old == nil || job.UID != old.UID) })
	return job
}

// attempt creates a pod of the Job, which Pod Security must admit, and gives its container a state.
func attempt(t *testing.T, job *batchv1.Job, name string, state corev1.ContainerState) *corev1.Pod {
	t.Helper()
	pod := &corev1.Pod{ObjectMeta: named(job.Namespace, job.Name+"-"+name), Spec: job.Spec.Template.Spec}
	pod.Labels = job.Spec.Template.Labels
	pod.OwnerReferences = []metav1.OwnerReference{*metav1.NewControllerRef(job, batchv1.SchemeGroupVersion.WithKind("Job"))}
	setState(t, create(t, pod), state)
	return pod
}

func setState(t *testing.T, pod *corev1.Pod, state corev1.ContainerState) {
	t.Helper()
	setStatus(t, pod, func() {
		pod.Status.ContainerStatuses = []corev1.ContainerStatus{{Name: kube.ImporterContainer, State: state}}
	})
}

var running = corev1.ContainerState{Running: &corev1.ContainerStateRunning{}}

func exited(code int32, outcome kube.Outcome) corev1.ContainerState {
	return corev1.ContainerState{Terminated: &corev1.ContainerStateTerminated{ExitCode: code, Message: string(outcome.Encode())}}
}

// endJob gives a Job its last conditions, as of an hour ago.
func endJob(t *testing.T, job *batchv1.Job, reason string, kinds ...batchv1.JobConditionType) {
	t.Helper()
	then := metav1.NewTime(time.Now().Add(-time.Hour))
	setStatus(t, job, func() {
		job.Status.StartTime = &then
		for _, kind := range kinds {
			job.Status.Conditions = append(job.Status.Conditions, batchv1.JobCondition{
				Type: kind, Status: corev1.ConditionTrue, Reason: reason, LastTransitionTime: then,
			})
			if kind == batchv1.JobComplete {
				job.Status.CompletionTime = &then
			}
		}
	})
}

func TestImport(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a", "b")
	diskImage := w.addImage("debian.12-"+strings.Repeat("x", 200), signedURL)
	job, status := awaitJob(t, diskImage, nil), &diskImage.Status
	equal(t, "agents", len(jobAgents(job)), 2)
	equal(t, "service account token", *job.Spec.Template.Spec.AutomountServiceAccountToken, false)

	secret := &corev1.Secret{ObjectMeta: named(w.name, job.Spec.Template.Spec.Volumes[0].Secret.SecretName)}
	ok(t, refresh(t, secret))
	equal(t, "the Secret's owner", secret.OwnerReferences[0].UID, job.UID)
	equal(t, "URL", string(secret.Data[kube.URLKey]), signedURL)
	leaf, holder := certified(t, w.awaitPlaced("a", "b").Authority, secret.Data[kube.CertificateKey])
	equal(t, "holder", holder, pki.Identity{Role: pki.Importer, Name: string(diskImage.UID)})
	if time.Until(leaf.NotAfter) > importerLifetime {
		t.Errorf("the certificate is good until %v", leaf.NotAfter)
	}

	pod := attempt(t, job, "1", running)
	w.reportImport(w.nodes[1], diskImage, pool.Import{DoneBytes: 256 << 20, VirtualBytes: gibibyte})
	await(t, diskImage, "progress", func() bool { return status.Progress == "25%" })
	w.reportImport(w.nodes[1], diskImage, pool.Import{DoneBytes: gibibyte, VirtualBytes: gibibyte})
	await(t, diskImage, "progress", func() bool { return status.Progress == "99%" })
	awaitReady(t, diskImage, false, "Importing")

	w.reportImport(w.nodes[1], diskImage, pool.Import{VirtualBytes: gibibyte, StoredBytes: 12345, Digest: someDigest})
	awaitReady(t, diskImage, false, "Importing", "is stored")
	setStatus(t, w.nodes[1], func() { w.nodes[1].Status.Imports = nil })
	setState(t, pod, exited(0, kube.Outcome{Warnings: []string{"no partition table"}}))
	awaitReady(t, diskImage, true, "Imported")
	equal(t, "warnings when Ready", status.Warnings, []string{"no partition table"})
	gone := job.DeepCopy()
	awaitGone(t, gone)
	settle()
	awaitGone(t, gone)
	awaitReady(t, diskImage, true, "Imported")
	equal(t, "status", append([]string{status.Digest, status.VirtualSize.String(), status.StoredSize.String(), status.Progress}, status.Warnings...),
		[]string{someDigest.String(), "1Gi", "12345", "100%", "no partition table"})

	public, err := json.Marshal([]any{job, status, kubectl(t, "get", "events", "-n", w.name, "-o", "json")})
	ok(t, err)
	if strings.Contains(string(public), "hunter2") {
		t.Errorf("the signed URL shows in %s", public)
	}
}

func TestImporterThatNeverEndsDoesNotHoldBackItsImage(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	diskImage := w.addImage("debian", signedURL)
	attempt(t, awaitJob(t, diskImage, nil), "1", running)
	w.reportImport(w.nodes[0], diskImage, pool.Import{VirtualBytes: gibibyte, Digest: someDigest})
	await(t, diskImage, "the digest", func() bool { return diskImage.Status.Digest != "" })
	setStatus(t, diskImage, func() { diskImage.Status.ImportedAt.Time = time.Now().Add(2*time.Second - warningsPause) })
	awaitReady(t, diskImage, true, "Imported")
}

func TestOnlyTheRepositorysAgentsVouchForAnImage(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	diskImage := w.addImage("forged", signedURL)
	job := awaitJob(t, diskImage, nil)
	attempt(t, job, "1", exited(0, kube.Outcome{}))
	w.reportImport(emptyWorld(t).addNode("stranger", gibibyte), diskImage, pool.Import{VirtualBytes: 512, Digest: someDigest})
	awaitReady(t, diskImage, false, "Importing", "no agent has confirmed")

	endJob(t, job, "CompletionsReached", batchv1.JobSuccessCriteriaMet, batchv1.JobComplete)
	awaitJob(t, diskImage, job)
	awaitReady(t, diskImage, false, "Importing")
	equal(t, "digest", diskImage.Status.Digest, "")
}

func TestPermanentFault(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	diskImage := w.addImage("wrong", signedURL)
	job := awaitJob(t, diskImage, nil)
	equal(t, "fatal exit codes", job.Spec.PodFailurePolicy.Rules[0].OnExitCodes.Values, []int32{kube.ExitPermanent})
	pod := attempt(t, job, "1", exited(kube.ExitPermanent, kube.Outcome{Reason: "ChecksumMismatch", Message: "its checksum is 100% other"}))
	endJob(t, job, batchv1.JobReasonPodFailurePolicy, batchv1.JobFailureTarget, batchv1.JobFailed)
	awaitFault(t, diskImage, "ChecksumMismatch", "its checksum is 100% other")

	remove(t, pod)
	settle()
	awaitCondition(t, diskImage, v1alpha1.ConditionStalled, true, "ChecksumMismatch")
	equal(t, "the Job", awaitJob(t, diskImage, nil).UID, job.UID)

	remove(t, job)
	awaitJob(t, diskImage, job)
	awaitReady(t, diskImage, false, "Importing")
}

func TestTransientFaults(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	node, diskImage := w.nodes[0], w.addImage("flaky", signedURL)
	job := awaitJob(t, diskImage, nil)
	create(t, &corev1.Event{
		ObjectMeta: named(w.name, "refused"), InvolvedObject: corev1.ObjectReference{Namespace: w.name, UID: job.UID},
		Reason: "FailedCreate", Message: "exceeded quota", LastTimestamp: metav1.Now(),
	})
	awaitFault(t, diskImage, "ImporterNotCreated", "exceeded quota")

	pod := attempt(t, job, "1", corev1.ContainerState{Waiting: &corev1.ContainerStateWaiting{Reason: "ImagePullBackOff", Message: "no such image"}})
	awaitFault(t, diskImage, "ImporterNotStarted", "no such image")
	setState(t, pod, corev1.ContainerState{Terminated: &corev1.ContainerStateTerminated{ExitCode: 137, Reason: "OOMKilled"}})
	awaitFault(t, diskImage, "ImportFailed", "OOMKilled")
	attempt(t, job, "2", exited(1, kube.Outcome{Reason: "SourceUnreachable", Message: "connection refused"}))
	awaitFault(t, diskImage, "SourceUnreachable", "connection refused")

	// A running attempt is left alone when the agent moves, and the cause of the last failure stays in sight.
	pod = attempt(t, job, "3", running)
	settle()
	setStatus(t, node, func() { node.Status.Address = "moved.invalid:7420" })
	settle()
	equal(t, "the Job", awaitJob(t, diskImage, nil).UID, job.UID)
	awaitReady(t, diskImage, false, "SourceUnreachable")

	setState(t, pod, exited(1, kube.Outcome{Reason: "UploadFailed", Message: "no agent accepted the import"}))
	job = awaitJob(t, diskImage, job)
	equal(t, "argument", job.Spec.Template.Spec.Containers[0].Args[1], "--agents=moved.invalid:7420")

	endJob(t, job, batchv1.JobReasonBackoffLimitExceeded, batchv1.JobFailureTarget, batchv1.JobFailed)
	awaitJob(t, diskImage, job)
}

func TestProfilesAndResets(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a", "b")
	diskImage := w.importedImage("debian")
	report := func(node *v1alpha1.StorageNode, reset pool.Reset, profiles ...pool.Profile) {
		status := kube.AgentStatus(pool.Report{Images: map[string]pool.Reset{string(diskImage.UID): reset}, Profiles: profiles})
		setStatus(t, node, func() { node.Status.Resets, node.Status.Profiles = status.Resets, status.Profiles })
	}

	fullest := pool.Profile{Image: someDigest, Namespace: w.name, Name: "default", Instances: 6, Chunks: 300}
	behind, foreign := fullest, fullest
	behind.Instances, foreign.Namespace = 5, "another-tenant"
	report(w.nodes[0], pool.Reset{}, fullest, foreign)
	report(w.nodes[1], pool.Reset{}, behind)
	await(t, diskImage, "profiles", func() bool { return len(diskImage.Status.Profiles) > 0 })
	equal(t, "profiles", diskImage.Status.Profiles, []v1alpha1.Profile{{Namespace: w.name, Name: "default", Instances: 6, Chunks: 300}})

	patch(t, diskImage, "spec: {reset: {caches: 2, profiles: 1}}")
	report(w.nodes[0], pool.Reset{Caches: 2, Profiles: 1})
	report(w.nodes[1], pool.Reset{Caches: 1, Profiles: 1})
	await(t, diskImage, "one reset", func() bool { return diskImage.Status.Reset == v1alpha1.Reset{Profiles: 1} })
	equal(t, "profiles", diskImage.Status.Profiles, nil)
	report(w.nodes[1], pool.Reset{Caches: 2, Profiles: 1})
	await(t, diskImage, "both resets", func() bool { return diskImage.Status.Reset == diskImage.Spec.Reset })
}

func TestImageOfAReplacedPoolIsImportedAgain(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	diskImage := w.importedImage("debian")
	setStatus(t, w.nodes[0], func() { w.nodes[0].Status.Imports = nil })
	remove(t, w.repository)
	awaitFault(t, diskImage, "RepositoryNotFound", w.name)
	equal(t, "digest", diskImage.Status.Digest, someDigest.String())

	remove(t, w.configMap())
	setStatus(t, w.nodes[0], func() { w.nodes[0].Status.Used, w.nodes[0].Status.Epoch = kube.Bytes(0), 0 })
	w.repository = w.addRepository(w.name)
	w.takeUp(w.repository, w.nodes...)
	w.awaitPlaced("a")
	w.catchUp()
	awaitReady(t, diskImage, false, "Importing")
	equal(t, "digest", diskImage.Status.Digest, "")
}
