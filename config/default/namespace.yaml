apiVersion: v1
kind: Namespace
metadata:
  name: paceline-system
  labels:
    # The mounter is privileged, and it and the agent use host paths.
    pod-security.kubernetes.io/enforce: privileged
