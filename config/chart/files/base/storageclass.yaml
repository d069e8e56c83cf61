# For claims that stay on one node. They are blank, or name their source by dataSourceRef. docs/claims.md has a class that
# names an image itself.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: paceline
provisioner: csi.paceline.io
# A volume is made on the node of its first pod.
volumeBindingMode: WaitForFirstConsumer
reclaimPolicy: Delete
allowVolumeExpansion: true
