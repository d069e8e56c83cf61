package pool

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// leaks sees all that the operator and the agents log, at every level.
var leaks leakWatcher

type leakWatcher struct {
	mu sync.Mutex
	// lines holds, for each secret that is watched for, the last line that had it.
	lines map[string]string
}

func (w *leakWatcher) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for secret := range w.lines {
		if bytes.Contains(line, []byte(secret)) {
			w.lines[secret] = string(line)
		}
	}
	return len(line), nil
}

func (w *leakWatcher) watch(secrets ...string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.lines == nil {
		w.lines = map[string]string{}
	}
	for _, secret := range secrets {
		w.lines[secret] = ""
	}
}

func (w *leakWatcher) lineWith(secret string) string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.lines[secret]
}

// expectNoLeak looks for watched secrets in the logs, in the API server but for the administrator's own Secrets, and in
// the nodes' files.
func (c *cluster) expectNoLeak(secrets ...string) {
	c.Helper()
	texts := map[string][]byte{}
	for name, list := range map[string]client.ObjectList{
		"a repository": &v1alpha1.ImageRepositoryList{}, "a StorageNode": &v1alpha1.StorageNodeList{}, "a DiskImage": &v1alpha1.DiskImageList{},
		"an event": &corev1.EventList{}, "a ConfigMap": &corev1.ConfigMapList{}, "a Job": &batchv1.JobList{},
	} {
		c.ok(c.api.List(c.Context(), list))
		text, err := json.Marshal(list)
		c.ok(err)
		texts[name] = text
	}
	var importers corev1.SecretList
	c.ok(c.api.List(c.Context(), &importers, client.HasLabels{kube.ImageUIDLabel}))
	for _, secret := range importers.Items {
		for key, value := range secret.Data {
			texts[secret.Name+"/"+key] = value
		}
	}
	for _, n := range c.nodes {
		// The agents are running, so a file may go while it is looked at.
		_ = filepath.WalkDir(n.dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				texts[path], _ = os.ReadFile(path)
			}
			return nil
		})
	}
	for _, secret := range secrets {
		if line := leaks.lineWith(secret); line != "" {
			c.Errorf("a credential was logged: %s", line)
		}
		for place, text := range texts {
			if bytes.Contains(text, []byte(secret)) {
				c.Errorf("%s holds a credential", place)
			}
		}
	}
}
