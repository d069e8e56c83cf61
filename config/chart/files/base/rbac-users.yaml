# Whoever may edit or view a namespace may do the same to its images and fleets. Nobody gains the right to write
# status: a DiskImage's digest there is what gives its pods access to chunks.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: paceline-edit
  labels:
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [paceline.io]
    resources: [diskimages, multideployments]
    verbs: [create, update, patch, delete, deletecollection]
  - apiGroups: [paceline.io]
    resources: [multideployments/scale]
    verbs: [update, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: paceline-view
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [paceline.io]
    resources: [diskimages, multideployments]
    verbs: [get, list, watch]
  - apiGroups: [paceline.io]
    resources: [diskimages/status, multideployments/status, multideployments/scale]
    verbs: [get]
