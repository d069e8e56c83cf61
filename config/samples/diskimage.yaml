apiVersion: paceline.io/v1alpha1
kind: DiskImage
metadata:
  name: debian
  namespace: default
spec:
  source:
    http:
      url: https://cloud.debian.org/images/cloud/bookworm/latest/debian-12-genericcloud-amd64.qcow2
