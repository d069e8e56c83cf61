package kubesync

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/tools/cache"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/retry"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/kube"
)

// Every write of a StorageNode is sent to every agent, so writes are few.
const (
	// pollInterval is how often the agent's report is looked at, and writePause the least time between two writes.
	pollInterval = 100 * time.Millisecond
	writePause   = time.Second
	// sizePause is that time if only sizes and counts have moved, as they do on every node throughout an import or a
	// rebalance.
	sizePause = 5 * time.Second
	// countPause is that time if only the counts of writes have moved. In a large pool it is a second for each node.
	countPause = time.Minute
	// longestPause bounds the back-off after failed writes, before jitter.
	longestPause = 8 * time.Second
	writeTimeout = 15 * time.Second
)

// write is what reportStatus remembers of its last write.
type write struct {
	at time.Time
	// sent differs from stored if the API server prunes a field or mends a string. Writing again would not help.
	sent, stored v1alpha1.AgentStatus
	// basis is the version that the cache had before the write. While it stays there, it has not heard of the write.
	basis string
}

// reportStatus keeps the node's StorageNode in existence, and the agent's part of its status true.
func (l *Link) reportStatus(ctx context.Context) {
	own := cache.NewListWatchFromClient(l.api.paceline, storageNodes, metav1.NamespaceAll, fields.OneTermEqualSelector("metadata.name", l.config.Node))
	nodes := startInformerCache(ctx, own, func(kept, whole *v1alpha1.StorageNode) {
		kept.Status.AgentStatus = whole.Status.AgentStatus
	}, func(*v1alpha1.StorageNode) {})

	var last write
	var failure string
	var confirmations withdrawals
	pauses := retry.Jittered(2*writePause, longestPause)
	for next := time.Duration(0); wake.Sleep(ctx, next); {
		status, node := l.status(), nodes.get("", l.config.Node)
		members := len(l.config.Engine.State().Addresses)
		confirm := confirmations.due(status.WithdrawnImages, last.sent.WithdrawnImages, members)
		if !confirm && !last.outdated(status, members) && (!nodes.informer.HasSynced() || !last.undone(node)) {
			next = pollInterval
			continue
		}
		stored, err := l.writeStatus(ctx, status)
		if err != nil {
			switch {
			case ctx.Err() != nil || err.Error() == failure:
			case errors.Is(err, errTainted):
				l.log.Info("The node joins no repository for now", "reason", err)
			default:
				l.log.Warn("Cannot write the StorageNode; the agent goes on, and keeps trying", "error", err)
			}
			// The write may have happened all the same, so what the last one stored is no longer known.
			last, failure = write{}, err.Error()
			next = pauses.NextBackOff()
			continue
		}
		if failure != "" {
			l.log.Info("The StorageNode is up to date again")
		}
		last = write{at: time.Now(), sent: status, stored: stored}
		if node != nil {
			last.basis = node.ResourceVersion
		}
		next, failure = writePause, ""
		pauses.Reset()
	}
}

func (l *Link) status() v1alpha1.AgentStatus {
	applied := l.applyResult.Load() // first, so that the report is never of an earlier pool than this names
	report := l.config.Engine.Report()
	status := kube.AgentStatus(report)
	status.ObjectStore = applied.bucket.status(report, applied.poolID, &l.uploads)
	if status.ObjectStore.ID != "" && l.config.SecretVersion != nil {
		status.ObjectStore.SecretVersion = l.config.SecretVersion()
	}
	status.Address, status.CertificateRequest = l.config.Address, l.identity.request
	status.PoolID, status.Error, status.BrokenPods = applied.poolID, applied.refusal, *l.broken.Load()
	status.LegacyMounter = *l.legacyMounter.Load()
	applied.gaps.fill(&status, l.config.Engine.State().Layout)
	return status
}

// outdated reports whether the agent has something new to say.
func (w write) outdated(status v1alpha1.AgentStatus, nodes int) bool {
	status.WithdrawnImages = w.sent.WithdrawnImages // which have a pace of their own
	if time.Since(w.at) < max(countPause, time.Duration(nodes)*time.Second) {
		status.Writes = w.sent.Writes
	}
	status.ObjectStore = withoutDrift(status.ObjectStore, w.sent.ObjectStore, time.Since(w.at))
	if time.Since(w.at) < sizePause {
		status.Capacity, status.Used, status.Rebalance = w.sent.Capacity, w.sent.Used, w.sent.Rebalance
	}
	return !equality.Semantic.DeepEqual(status, w.sent)
}

// undone reports whether someone has since deleted the StorageNode, which is then nil, or changed the agent's part.
func (w write) undone(node *v1alpha1.StorageNode) bool {
	return node == nil || node.ResourceVersion != w.basis && !equality.Semantic.DeepEqual(node.Status.AgentStatus, w.stored)
}

// writeStatus replaces the agent's part of the status, and returns it as the API server stored it.
func (l *Link) writeStatus(ctx context.Context, status v1alpha1.AgentStatus) (v1alpha1.AgentStatus, error) {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	body, err := statusPatch(status)
	if err != nil {
		return v1alpha1.AgentStatus{}, err
	}
	var node v1alpha1.StorageNode
	patch := func() error {
		return l.api.paceline.Patch(types.MergePatchType).Resource(storageNodes).Name(l.config.Node).SubResource("status").
			Body(body).Do(ctx).Into(&node)
	}
	if err = patch(); apierrors.IsNotFound(err) {
		if err = l.createStorageNode(ctx); err == nil {
			err = patch()
		}
	}
	return node.Status.AgentStatus, err
}

// statusPatch returns a merge patch that names every field of the agent's and none of the operator's. An empty field
// is null, which removes it whoever wrote it; server-side apply would leave one that a restored backup had set.
func statusPatch(status v1alpha1.AgentStatus) ([]byte, error) {
	present, err := json.Marshal(status)
	if err != nil {
		return nil, err
	}
	patch, err := withNulls(present, reflect.TypeOf(status))
	if err != nil {
		return nil, err
	}
	return json.Marshal(map[string]json.RawMessage{"status": patch})
}

// withNulls adds the fields that a struct's JSON leaves out, and those of the structs in it, which a patch would merge.
func withNulls(object json.RawMessage, of reflect.Type) (json.RawMessage, error) {
	var values map[string]json.RawMessage
	if err := json.Unmarshal(object, &values); err != nil {
		return nil, err
	}
	for field := range of.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		value := values[name]
		if field.Type.Kind() == reflect.Struct && bytes.HasPrefix(value, []byte("{")) {
			var err error
			if value, err = withNulls(value, field.Type); err != nil {
				return nil, err
			}
		}
		values[name] = value
	}
	return json.Marshal(values)
}

// createStorageNode creates the StorageNode as a dependent of its Node, so that the two go together.
func (l *Link) createStorageNode(ctx context.Context) error {
	var owner corev1.Node
	if err := l.api.core.Get().Resource("nodes").Name(l.config.Node).Do(ctx).Into(&owner); err != nil {
		return fmt.Errorf("looking up the agent's Node: %w", err)
	}
	if err := l.checkTaints(ctx, &owner); err != nil {
		return err
	}
	node := &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{
		Name:            owner.Name,
		OwnerReferences: []metav1.OwnerReference{{APIVersion: "v1", Kind: "Node", Name: owner.Name, UID: owner.UID}},
	}}
	if err := l.api.paceline.Post().Resource(storageNodes).Body(node).Do(ctx).Error(); !apierrors.IsAlreadyExists(err) {
		return err
	}
	return nil
}
