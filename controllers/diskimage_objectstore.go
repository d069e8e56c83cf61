package controllers

import (
	"context"
	"fmt"
	"slices"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// Tenants read these outcomes, so they never repeat an agent's error, which may say where the bucket is.

// objectStoreID returns the ID of a repository's bucket, or "" if it has none.
func objectStoreID(repository *v1alpha1.ImageRepository) string {
	store := repository.Spec.ObjectStore
	if store == nil {
		return ""
	}
	return kube.ObjectStoreID(store.URL, store.Endpoint, repository.Status.PoolID)
}

func objectStoreFails(repository *v1alpha1.ImageRepository) bool {
	return repository.Status.ObjectStore != nil && repository.Status.ObjectStore.Error != ""
}

// reportsOn reports whether a node's agent is there, and speaks of the object store with the given ID.
func reportsOn(node *v1alpha1.StorageNode, id string) bool {
	return node.Status.ObjectStore.ID == id && node.Status.AwaySince == nil
}

// readUploads keeps the condition InObjectStore. Agents report only what differs from it, and nothing just after a
// restart, so it stands until one of them says otherwise.
func (p *imageReconciliation) readUploads(context.Context) error {
	status, id := &p.object.Status, objectStoreID(&p.repository)
	record := &status.ObjectStore
	if record.ID != id || status.Digest == "" {
		p.unset(v1alpha1.ConditionInObjectStore)
	}
	if record.ID != id {
		*record = v1alpha1.ImageObjectStoreStatus{ID: id, Awaited: record.Awaited && id != ""}
	}
	if status.Digest == "" {
		return nil
	}
	if status.Progress = "100%"; id == "" {
		return nil
	}
	if p.before.Status.Digest == "" && status.Origin == "" { // one that was reclaimed is not new
		record.Awaited = true
	}

	upload := p.furthestUpload(id)
	if upload.Complete || !upload.Lost && holds(p.object, v1alpha1.ConditionInObjectStore) {
		record.Awaited = false
		p.set(v1alpha1.ConditionInObjectStore, true, fine.because("Stored", "The object store has all of the image"))
		return nil
	}
	if holds(p.object, v1alpha1.ConditionInObjectStore) {
		p.announce(faulty.because("MissingFromObjectStore", "The object store has lost some of the image, which is copied there again"))
	}
	percent := min(max(upload.Percent, 0), 99)
	v := waiting.because(kube.ReasonCopyingToObjectStore, "The nodes hold the image, and %d%% of it is in the object store", percent)
	if upload.Error != "" || percent == 0 && objectStoreFails(&p.repository) {
		v = faulty.because("ObjectStoreFailing", "The nodes hold the image, and cannot copy it to the object store. The status of ImageRepository %s says why", p.repository.Name)
	}
	p.set(v1alpha1.ConditionInObjectStore, false, v)
	if record.Awaited {
		status.Progress, p.awaited = fmt.Sprintf("%d%%", percent), v
	}
	return nil
}

// furthestUpload returns the report that counts. A loss comes first, since the other agents have not looked as closely.
func (p *imageReconciliation) furthestUpload(id string) (furthest v1alpha1.NodeUpload) {
	rank := func(upload v1alpha1.NodeUpload) int32 {
		switch {
		case upload.Lost:
			return 300 + upload.Percent
		case upload.Complete:
			return 200
		case upload.Error == "":
			return 100 + min(upload.Percent, 99)
		}
		return 0
	}
	for i := range p.nodes {
		if !reportsOn(&p.nodes[i], id) {
			continue
		}
		for _, upload := range p.nodes[i].Status.ObjectStore.Uploads {
			if upload.ImageUID == p.object.UID && (furthest.ImageUID == "" || rank(upload) > rank(furthest)) {
				furthest = upload
			}
		}
	}
	return furthest
}

// readUploadsWhileDeleting is readUploads for an image that is kept for its volumes, which still need its chunks.
func (p *imageReconciliation) readUploadsWhileDeleting(ctx context.Context) error {
	reader := &imageReconciliation{reconciliation: p.reconciliation}
	found, err := find(ctx, p.client, client.ObjectKey{Name: p.object.Spec.Repository}, &reader.repository, shared)
	if !found || reader.repository.Status.PoolID != p.object.Status.PoolID {
		return err
	}
	var nodes v1alpha1.StorageNodeList
	if err := p.client.List(ctx, &nodes, client.MatchingFields{byRepository: reader.repository.Name}, shared); err != nil {
		return err
	}
	reader.nodes = nodes.Items
	return reader.readUploads(ctx)
}

// awaitSearch holds back a new import in a pool that was taken over, until the agent that lists the bucket has said
// that there is no image to reclaim. The source may have other content by now.
func (p *imageReconciliation) awaitSearch(context.Context) error {
	store, status := p.repository.Spec.ObjectStore, &p.object.Status
	if store == nil || store.PoolID == "" || status.Digest != "" || status.ObjectStore.Searched {
		return nil
	}
	status.ObjectStore.Searched = slices.ContainsFunc(p.nodes, func(n v1alpha1.StorageNode) bool {
		return reportsOn(&n, status.ObjectStore.ID) && slices.Contains(n.Status.ObjectStore.NotFound, p.object.UID)
	})
	switch {
	case status.ObjectStore.Searched || p.job != nil || status.Cut != nil:
		return nil
	case objectStoreFails(&p.repository):
		return faulty.because("ObjectStoreFailing", "The object store may have the image, and cannot be searched. The status of ImageRepository %s says why", p.repository.Name)
	}
	return waiting.because(kube.ReasonSearchingObjectStore, "The image is imported only if the object store does not have it")
}

// awaitObjectStore keeps a new image from being Ready until the bucket has it.
func (p *imageReconciliation) awaitObjectStore(context.Context) error {
	if p.awaited == nil {
		return nil
	}
	return p.awaited
}

// imagesInObjectStoreReport returns the UIDs in a node's report on its bucket.
func imagesInObjectStoreReport(node *v1alpha1.StorageNode) (uids []string) {
	for _, upload := range node.Status.ObjectStore.Uploads {
		uids = append(uids, string(upload.ImageUID))
	}
	for _, uid := range node.Status.ObjectStore.NotFound {
		uids = append(uids, string(uid))
	}
	return uids
}
