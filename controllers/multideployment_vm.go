package controllers

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

// Replica N of a MultiDeployment of VMs is the VirtualMachine NAME-N, which owns a claim. Neither is ever changed: a
// rollout deletes the VirtualMachine, waits until its claim has followed it, and makes both again.
//
// All that a rollout must remember is on its VirtualMachines, so no disk is replaced because a status was lost. The
// cache only shows whether there is anything to do. What is created or deleted rests on a list from the API server.

// +kubebuilder:rbac:groups=kubevirt.io,resources=virtualmachines,verbs=get;list;watch;create;delete
// +kubebuilder:rbac:groups="",resources=persistentvolumeclaims,verbs=create

const (
	// A rollout leaves no more than one in unavailableShare of the VMs not Ready, or one if they are fewer.
	unavailableShare = 4
	// machinesAtOnce bounds how many VMs one reconcile makes, so that other MultiDeployments get their turn.
	machinesAtOnce = 50
)

// machineRollout is what the VirtualMachines of one rollout have in common. replicas is as in replicasAnnotation.
type machineRollout struct{ id, revision, replicas string }

type machineReconciliation struct {
	*fleetReconciliation
	kubeVirt *kubeVirt
	template *machineTemplate
	// machines are the MultiDeployment's own, in the order of their indexes. fresh says that they are not from the cache.
	machines []machine
	fresh    bool
	rollout  machineRollout // its ID is empty while no VM has its revision
	// obstacle says why a replica cannot be made yet.
	obstacle *outcome
}

func (p *machineReconciliation) steps() []step {
	return []step{p.findMachines, p.shrink, p.checkTemplate, p.findImage, p.checkSize, p.checkRevision, p.replace, p.grow, p.giveClaims, p.measure, p.summarize}
}

func (p *machineReconciliation) findMachines(ctx context.Context) error {
	return p.adopt(p.kubeVirt.machines(ctx, p.object))
}

// refresh reads the VirtualMachines from the API server, once.
func (p *machineReconciliation) refresh(ctx context.Context) error {
	if p.fresh {
		return nil
	}
	p.fresh = true
	return p.adopt(p.kubeVirt.liveMachines(ctx, p.object))
}

func (p *machineReconciliation) adopt(machines []machine, err error) error {
	p.machines = slices.DeleteFunc(machines, func(m machine) bool { return !metav1.IsControlledBy(m, p.object) })
	slices.SortFunc(p.machines, func(a, b machine) int { return cmp.Compare(a.index(), b.index()) })
	p.observe()
	if errors.Is(err, errNoKubeVirt) {
		p.wakeIn(retryDelay)
		return faulty.because("KubeVirtNotInstalled", "spec.virtualMachineTemplate needs KubeVirt, and %v", err)
	}
	return err
}

// observe counts the VMs, and finds the rollout among them. Until the wanted revision is known, that stays the one in
// status.
func (p *machineReconciliation) observe() {
	status := &p.object.Status
	status.Replicas, status.ReadyReplicas = int32(p.count(staying)), int32(p.count(available))
	belongs := func(m machine) bool { return staying(m) && m.rollout() == status.Rollout.ID }
	if p.rollout.revision != "" {
		belongs = p.upToDate
	}
	p.rollout.id, p.rollout.replicas = "", ""
	if at := slices.IndexFunc(p.machines, belongs); at >= 0 {
		p.rollout.id, p.rollout.replicas = p.machines[at].rollout(), p.machines[at].GetAnnotations()[replicasAnnotation]
	}
	p.enterRollout(p.rollout.id)
	p.beganWith = p.rollout.replicas
}

func staying(m machine) bool   { return !m.leaving() }
func available(m machine) bool { return staying(m) && m.ready() }

func (p *machineReconciliation) upToDate(m machine) bool {
	return staying(m) && m.revision() == p.rollout.revision
}

func (p *machineReconciliation) outdated(m machine) bool { return staying(m) && !p.upToDate(m) }
func (p *machineReconciliation) surplus(m machine) bool {
	return staying(m) && m.index() >= int(p.replicas())
}

func (p *machineReconciliation) count(which func(machine) bool) (n int) {
	for _, m := range p.machines {
		if which(m) {
			n++
		}
	}
	return n
}

// shrink comes before the checks: while the image or the template is at fault, the VMs run on and may become fewer.
func (p *machineReconciliation) shrink(ctx context.Context) error {
	return p.remove(ctx, func() []machine {
		return slices.DeleteFunc(slices.Clone(p.machines), func(m machine) bool { return !p.surplus(m) })
	})
}

// remove deletes the VMs that choose returns.
func (p *machineReconciliation) remove(ctx context.Context, choose func() []machine) error {
	if len(choose()) == 0 {
		return nil
	}
	if err := p.refresh(ctx); err != nil {
		return err
	}
	defer p.observe()
	for _, m := range choose() {
		err := p.client.Delete(ctx, m.Unstructured, client.Preconditions{UID: new(m.GetUID())}, client.PropagationPolicy(metav1.DeletePropagationBackground))
		if client.IgnoreNotFound(err) != nil {
			return p.refusal("VirtualMachineRefused", err)
		}
		m.SetDeletionTimestamp(new(metav1.Now())) // it is not the cache's
	}
	return nil
}

func (p *machineReconciliation) checkTemplate(context.Context) (err error) {
	if p.template, err = parseMachineTemplate(p.object); err != nil {
		return stalled.because("InvalidTemplate", "spec.virtualMachineTemplate.spec: %v", err)
	}
	return nil
}

// checkRevision makes sure that the API server would take the successors of VMs that are about to lose their disks.
func (p *machineReconciliation) checkRevision(ctx context.Context) (err error) {
	if p.rollout.revision, err = revisionHash(p.object, &p.image); err != nil || len(p.replaceable()) == 0 {
		return err
	}
	trial, err := p.template.machine(0, &p.image, p.nextRollout())
	if err == nil {
		err = p.client.Create(ctx, trial.Unstructured, client.DryRunAll, client.FieldValidation(metav1.FieldValidationStrict))
	}
	// The name and the quota will be free by then. Both are checked after all else.
	if client.IgnoreAlreadyExists(err) != nil && !strings.Contains(err.Error(), "exceeded quota") {
		return p.refusal("VirtualMachineRefused", err)
	}
	return nil
}

// replace turns to the wanted revision, and deletes as many outdated VMs as can be spared.
func (p *machineReconciliation) replace(ctx context.Context) error {
	p.observe()
	return p.remove(ctx, p.replaceable)
}

func (p *machineReconciliation) replaceable() (chosen []machine) {
	want := int(p.replicas())
	spare := p.count(available) - (want - max(1, want/unavailableShare))
	for _, m := range slices.Backward(p.machines) {
		switch {
		case !p.outdated(m):
		case !m.ready():
			chosen = append(chosen, m)
		case spare > 0:
			chosen = append(chosen, m)
			spare--
		}
	}
	return chosen
}

// nextRollout returns what a new VM is to carry. It begins a rollout if no VM has the revision.
func (p *machineReconciliation) nextRollout() machineRollout {
	r, want := p.rollout, strconv.Itoa(int(p.replicas()))
	if r.id == "" {
		r.id = hash(string(p.object.UID), p.object.ResourceVersion, r.revision)
		if len(p.machines) == 0 {
			r.replicas = want
		}
	}
	if r.replicas != want {
		r.replicas = ""
	}
	return r
}

// vacancies returns the first indexes that have no VM, not even one that is leaving.
func (p *machineReconciliation) vacancies() (indexes []int) {
	taken := map[int]bool{}
	for _, m := range p.machines {
		taken[m.index()] = true
	}
	for index := 0; index < int(p.replicas()) && len(indexes) < machinesAtOnce; index++ {
		if !taken[index] {
			indexes = append(indexes, index)
		}
	}
	return indexes
}

// grow makes the VMs that are missing. Each one wakes the reconciler, which so comes to the rest.
func (p *machineReconciliation) grow(ctx context.Context) error {
	if len(p.vacancies()) == 0 {
		return nil
	}
	if err := p.refresh(ctx); err != nil {
		return err
	}
	defer p.observe()
	rollout := p.nextRollout()
	for _, index := range p.vacancies() {
		err := p.addMachine(ctx, index, rollout)
		if refused, ok := errors.AsType[*outcome](err); ok { // as by a quota, and those that were made need their claims
			p.obstacle = refused
			return nil
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (p *machineReconciliation) addMachine(ctx context.Context, index int, rollout machineRollout) error {
	vm, err := p.template.machine(index, &p.image, rollout)
	if err != nil {
		return err
	}
	// The VM would boot from any claim of the name.
	var claim corev1.PersistentVolumeClaim
	found, err := find(ctx, p.live, client.ObjectKey{Namespace: p.object.Namespace, Name: machineClaimName(p.object, vm.GetName())}, &claim)
	if found {
		p.block("PersistentVolumeClaim", &claim, "VirtualMachine")
	}
	if found || err != nil {
		return err
	}
	err = p.client.Create(ctx, vm.Unstructured, client.FieldValidation(metav1.FieldValidationStrict))
	switch {
	case err == nil:
		p.machines = append(p.machines, vm)
	case apierrors.IsAlreadyExists(err):
		other := emptyMachine()
		if found, err = find(ctx, p.live, client.ObjectKeyFromObject(vm), other); found {
			p.block("VirtualMachine", other, "MultiDeployment")
		}
	}
	return p.refusal("VirtualMachineRefused", err)
}

// block notes that an object has a name that a replica needs. If its owner is of the given kind, it is taken for an
// earlier replica's, which the garbage collector is about to delete.
func (p *machineReconciliation) block(kind string, object client.Object, ownerKind string) {
	p.wakeIn(retryDelay)
	if owner := metav1.GetControllerOf(object); owner == nil || owner.Kind != ownerKind {
		p.obstacle = faulty.because("NameTaken", "%s %s exists and is not this MultiDeployment's", kind, object.GetName())
	} else if p.obstacle == nil {
		p.obstacle = waiting.because("WaitingForDeletion", "%s %s of an earlier replica is still there", kind, object.GetName())
	}
}

// giveClaims makes the claims that are missing. A VirtualMachine comes first, since its claim names it as its owner.
func (p *machineReconciliation) giveClaims(ctx context.Context) error {
	for _, vm := range p.machines {
		if !p.upToDate(vm) {
			continue
		}
		var claim corev1.PersistentVolumeClaim
		found, err := p.findAnywhere(ctx, client.ObjectKey{Namespace: p.object.Namespace, Name: machineClaimName(p.object, vm.GetName())}, &claim)
		switch {
		case found && !metav1.IsControlledBy(&claim, vm):
			p.block("PersistentVolumeClaim", &claim, "VirtualMachine")
		case !found && err == nil:
			err = p.client.Create(ctx, machineClaim(p.object, &p.image, vm))
		}
		if err != nil {
			return p.refusal("ClaimRefused", err)
		}
	}
	return nil
}

func (p *machineReconciliation) summarize(context.Context) error {
	if p.obstacle != nil {
		return p.obstacle
	}
	want, example := int(p.replicas()), ""
	for _, m := range p.machines {
		if failure := m.failure(); failure != "" && p.upToDate(m) {
			return faulty.because("ReplicaFailure", "VirtualMachine %s: %s", m.GetName(), failure)
		}
		if example == "" && !m.ready() && m.state() != "" {
			example = "; " + m.GetName() + " is " + m.state()
		}
	}
	switch {
	case len(p.machines) != want || p.count(p.upToDate) != want || p.count(available) != want:
		return waiting.because("Progressing", "Waiting for %s to be up to date and Ready%s", count(want, "VM"), example)
	case want == 0:
		return fine.because("ScaledToZero", "No VMs are wanted")
	default:
		return fine.because("Available", "Every VM is up to date and Ready")
	}
}

// replicaNoun is what messages call a replica.
func replicaNoun(fleet *v1alpha1.MultiDeployment) string {
	if fleet.Spec.VirtualMachineTemplate != nil {
		return "VM"
	}
	return "pod"
}
