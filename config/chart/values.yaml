# No image is published: build one with `make image`, and push it where your nodes and import Jobs can pull it.
image:
  repository: paceline
  tag: dev
  pullPolicy: IfNotPresent
  # Secrets of the release's namespace, as [{name: ...}]. Import Jobs use those of their namespace's default account.
  pullSecrets: []

log:
  level: info # debug, info, warn or error
  format: text # or json

# Folders of the nodes.
dataDir: /var/lib/paceline
# On the fastest medium, such as DAX or NVMe. Empty means dataDir. Change it only while there is no volume.
writeCacheDir: ""
# k0s has /var/lib/k0s/kubelet, and MicroK8s /var/snap/microk8s/common/var/lib/kubelet.
kubeletDir: /var/lib/kubelet

# Where the agent and the mounter run, which is always together.
node:
  nodeSelector: {}
  # The pods tolerate every taint. These are the taints with which a node may also join a repository.
  tolerations: []
  # The kubelet does not evict a critical pod, and stops it after the others when the node shuts down.
  priorityClassName: system-node-critical

agent:
  # For the ServiceAccount paceline-agent, as for a pod identity that opens a bucket: {eks.amazonaws.com/role-arn: ...}.
  serviceAccountAnnotations: {}
  resources:
    requests:
      cpu: 100m
      memory: 1280Mi # 256Mi, and 1Gi for the node cache's pages; a limit would bound what stays in memory

mounter:
  # A node's volumes fail when its mounter ends, so give it no memory limit.
  resources:
    requests:
      cpu: 50m
      memory: 128Mi

operator:
  replicas: 1
  # Create the ImageRepository "default" when there is none at all.
  defaultRepository: true
  # The namespaces, besides its own, in which the operator may get and create Secrets. Empty means all. Each import needs
  # a Secret, so only these can import images. They must exist.
  secretNamespaces: []
  nodeSelector: {}
  tolerations: []
  priorityClassName: system-cluster-critical
  resources:
    requests:
      cpu: 50m
      memory: 128Mi

# The resources are those of each of the three CSI sidecars: provisioner, resizer and snapshotter.
provisioner:
  resources:
    requests:
      cpu: 10m
      memory: 64Mi

monitoring:
  # A ServiceMonitor and alert rules, which need the Prometheus Operator.
  enabled: false
  # Labels by which your Prometheus selects them.
  labels: {}
  # A ConfigMap with the label grafana_dashboard, for Grafana's sidecar.
  dashboard: false

uninstall:
  # Without this, `helm uninstall` stops while a DiskImage exists.
  deleteImages: false
