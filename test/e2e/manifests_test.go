//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

const (
	config = "../../config"
	// toolsImage is Debian with qemu-utils and busybox. hack/cluster loads it.
	toolsImage = "paceline-test-tools:dev"
	// qemuImage is Debian with QEMU, on the first worker only.
	qemuImage = "paceline-test-qemu:dev"
	// tenant enforces restricted Pod Security, and web holds the web server.
	tenant = "tenant"
	web    = "web"
)

var (
	urlField   = regexp.MustCompile(`(?m)^( *url:) \S+$`)
	imageField = regexp.MustCompile(`(?m)^( *image:) \S+$`)
)

// applySample applies a file of config/samples, changed only so that nothing is fetched from outside the cluster.
func (s *story) applySample(t *testing.T, name string) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(config, "samples", name))
	if err != nil {
		t.Fatal(err)
	}
	apply(t, s.offline(string(text)))
}

// offline points the URLs and container images of manifests at what the cluster has.
func (s *story) offline(manifests string) string {
	return imageField.ReplaceAllString(urlField.ReplaceAllString(manifests, "$1 "+s.server+"/debian.qcow2"), "$1 "+toolsImage)
}

const namespaces = `
apiVersion: v1
kind: Namespace
metadata:
  name: ` + tenant + `
  labels: {pod-security.kubernetes.io/enforce: restricted}
---
apiVersion: v1
kind: Namespace
metadata: {name: ` + web + `}
`

const webServer = `
apiVersion: v1
kind: Pod
metadata: {name: server, namespace: ` + web + `}
spec:
  terminationGracePeriodSeconds: 1
  containers:
    - name: httpd
      image: ` + toolsImage + `
      command: [busybox, httpd, -f, -p, "8080", -h, /srv]
      readinessProbe: {tcpSocket: {port: 8080}, periodSeconds: 2}
      volumeMounts: [{name: files, mountPath: /srv}]
  volumes: [{name: files, emptyDir: {}}]
`

// borrower is a plain pod of the tenant with an inline volume of the default namespace's image.
const borrower = `
apiVersion: v1
kind: Pod
metadata: {name: borrower, namespace: ` + tenant + `}
spec:
  terminationGracePeriodSeconds: 1
  securityContext: {runAsNonRoot: true, runAsUser: 65532, seccompProfile: {type: RuntimeDefault}}
  containers:
    - name: reader
      image: ` + toolsImage + `
      command: [sh, -ec, "head -c 4096 /disk/disk.img >/dev/null; exec sleep infinity"]
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      volumeMounts: [{name: disk, mountPath: /disk}]
  volumes:
    - name: disk
      csi:
        driver: csi.paceline.io
        volumeAttributes: {image: debian, imageNamespace: default}
`

func tenantImage(name, url string) string {
	return fmt.Sprintf(`
apiVersion: paceline.io/v1alpha1
kind: DiskImage
metadata: {name: %s, namespace: %s}
spec: {source: {http: {url: %q}}}
`, name, tenant, url)
}
