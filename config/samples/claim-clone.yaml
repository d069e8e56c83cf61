# A copy of the claim in claim-blank.yaml, which follows its pods from node to node.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: data-clone
  namespace: default
spec:
  storageClassName: paceline-movable
  volumeMode: Block
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 2Gi
  dataSource:
    kind: PersistentVolumeClaim
    name: data
