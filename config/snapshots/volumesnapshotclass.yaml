# Apply this once the cluster has the snapshot CRDs and a snapshot controller.
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: paceline
  annotations:
    # Each driver has a default of its own, so this affects only Paceline's claims.
    snapshot.storage.kubernetes.io/is-default-class: "true"
driver: csi.paceline.io
deletionPolicy: Delete
