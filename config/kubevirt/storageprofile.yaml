# Tells CDI what claims of the two classes can be. It has not been run against CDI.
#
# Block comes first, and so is what a DataVolume gets by default: CDI's importer cannot replace a folder's disk.img.
# csi-clone needs no snapshot CRDs. The images of a DataImportCron are kept as snapshots, which belong to no node, and
# those need config/snapshots.
apiVersion: cdi.kubevirt.io/v1beta1
kind: StorageProfile
metadata:
  name: paceline
spec:
  claimPropertySets:
    - accessModes: [ReadWriteOnce]
      volumeMode: Block
    - accessModes: [ReadWriteOnce]
      volumeMode: Filesystem
  cloneStrategy: csi-clone
  dataImportCronSourceFormat: snapshot
---
apiVersion: cdi.kubevirt.io/v1beta1
kind: StorageProfile
metadata:
  name: paceline-movable
spec:
  claimPropertySets:
    - accessModes: [ReadWriteMany]
      volumeMode: Block
    - accessModes: [ReadWriteOnce]
      volumeMode: Block
    - accessModes: [ReadWriteOnce]
      volumeMode: Filesystem
  cloneStrategy: csi-clone
  dataImportCronSourceFormat: snapshot
