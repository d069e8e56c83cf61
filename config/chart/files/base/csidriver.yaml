apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.paceline.io
spec:
  attachRequired: false
  # The pod's namespace decides which images it may use.
  podInfoOnMount: true
  # Otherwise the kubelet would chown, and so fetch, the whole image.
  fsGroupPolicy: None
  volumeLifecycleModes: [Ephemeral, Persistent]
