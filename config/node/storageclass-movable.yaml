# For claims that follow their pods to any node of the repository. As ReadWriteMany block devices they let a VM migrate.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: paceline-movable
provisioner: csi.paceline.io
parameters:
  movable: "true"
# A volume is made on the node of its first pod.
volumeBindingMode: WaitForFirstConsumer
reclaimPolicy: Delete
allowVolumeExpansion: true
