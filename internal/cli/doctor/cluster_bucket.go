package doctor

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// repositories checks each repository's clean-up, its own bucket and those that it adopts from. The checks of buckets run in
// the pod of one of its agents on the given nodes, so they meet the agents' network and identity.
func (s *survey) repositories(ctx context.Context, nodes []string) ([]Check, error) {
	var repositories v1alpha1.ImageRepositoryList
	if err := s.cluster.List(ctx, &repositories); err != nil {
		return nil, err
	}
	var checks []Check
	for i := range repositories.Items {
		r := &repositories.Items[i]
		agent := s.agentIn(r, nodes)
		add := func(owner string, found ...Check) {
			for _, c := range found {
				c.Found = owner + ": " + c.Found
				checks = append(checks, c)
			}
		}
		add("Repository "+r.Name, cleanUp(r)...)
		if store := r.Spec.ObjectStore; store != nil {
			add("Repository "+r.Name, s.probe(ctx, agent, store, false)...)
			add("Repository "+r.Name, bucketStatus(r))
		}
		for _, source := range r.Spec.AdoptFrom {
			add("Repository "+r.Name+", adopting from "+source.Name, s.probe(ctx, agent, &source.ObjectStore, true)...)
		}
	}
	return checks, nil
}

// cleanUp warns of a repository whose agents free no chunks.
func cleanUp(r *v1alpha1.ImageRepository) []Check {
	blocked := meta.FindStatusCondition(r.Status.Conditions, v1alpha1.ConditionCleanUpBlocked)
	if blocked == nil {
		return nil
	}
	return []Check{{Name: "clean-up", Result: Warning, Found: "Nothing is swept. " + blocked.Message, Mend: "See `kubectl describe imagerepository " + r.Name + "`"}}
}

// agentIn returns the Ready pod of one of a repository's agents, if possible of one that stores chunks, or nil.
func (s *survey) agentIn(r *v1alpha1.ImageRepository, nodes []string) (found *corev1.Pod) {
	for _, n := range s.storageNodes.Items {
		if n.Status.Repository != r.Name || !slices.Contains(nodes, n.Name) {
			continue
		}
		if agent, ready := s.find("agent", n.Name); ready {
			if found = agent; slices.ContainsFunc(r.Status.Nodes, func(share v1alpha1.NodeShare) bool { return share.Name == n.Name }) {
				break
			}
		}
	}
	return found
}

func (s *survey) probe(ctx context.Context, agent *corev1.Pod, store *v1alpha1.ObjectStore, readOnly bool) []Check {
	unchecked := func(cause string) []Check {
		return []Check{{Name: "bucket", Result: Warning, Found: "It cannot be checked: " + cause, Mend: "Run `paceline doctor --object-store " + store.URL + "` with its credentials"}}
	}
	if agent == nil {
		return unchecked("no agent of the repository is Ready among these nodes")
	}
	probe := BucketProbe{Location: kube.BucketLocation(store), ReadOnly: readOnly, PoolID: store.PoolID}
	if store.SecretName != "" {
		var secret corev1.Secret
		err := s.cluster.Get(ctx, client.ObjectKey{Namespace: agent.Namespace, Name: store.SecretName}, &secret)
		if client.IgnoreNotFound(err) != nil {
			return unchecked(err.Error())
		}
		credentials, incomplete := kube.BucketCredentials(&secret)
		if err := cmp.Or(err, incomplete); err != nil {
			return []Check{{
				Name: "bucket", Result: Failed, Found: err.Error(),
				Mend: "Create the Secret in namespace " + agent.Namespace + ", with the keys " + kube.AccessKeyIDKey + " and " + kube.SecretAccessKeyKey,
			}}
		}
		probe.Keys = new(Keys(credentials))
	}
	request, err := json.Marshal(probe)
	if err != nil {
		return unchecked(err.Error())
	}
	ctx, cancel := context.WithTimeout(ctx, 3*bucketPatience)
	defer cancel()
	var output bytes.Buffer
	err = s.cluster.ExecWithInput(ctx, agent, bytes.NewReader(request), &output, "paceline", "doctor", "--object-store=-", "--output=json")
	var findings Findings
	if unreadable := json.Unmarshal(output.Bytes(), &findings); unreadable != nil { // the command fails too when a check does
		return unchecked(cmp.Or(err, unreadable).Error())
	}
	return findings.Checks
}

// bucketStatus repeats what all of a repository's agents have met.
func bucketStatus(r *v1alpha1.ImageRepository) Check {
	const name = "bucket's images"
	mend := "See `kubectl describe imagerepository " + r.Name + "`"
	switch status := r.Status.ObjectStore; {
	case status == nil:
		return Check{Name: name, Result: Warning, Found: "The operator has not taken the bucket up", Mend: mend}
	case status.Error != "":
		return Check{Name: name, Result: Failed, Found: status.Error, Mend: mend}
	case status.PendingImages > 0 || status.Contents == nil:
		return Check{Name: name, Result: Warning, Found: "Not every image is known to be in the bucket yet", Mend: mend}
	}
	return pass(name, "The bucket has every image")
}
