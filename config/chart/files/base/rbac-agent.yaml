# An agent writes nothing but its StorageNode, and reads no Secret.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: paceline-agent
  namespace: paceline-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: paceline-agent
rules:
  - apiGroups: [paceline.io]
    resources: [imagerepositories, diskimages, storagenodes]
    verbs: [list, watch]
  - apiGroups: [paceline.io]
    resources: [storagenodes]
    verbs: [create]
  - apiGroups: [paceline.io]
    resources: [storagenodes/status]
    verbs: [patch]
  # A StorageNode names its Node as its owner, by UID. A tainted Node gets none.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get]
  # A boot ends when its pod turns Ready.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  # That of a VM ends when its guest agent connects.
  - apiGroups: [kubevirt.io]
    resources: [virtualmachineinstances]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: paceline-agent
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: paceline-agent
subjects:
  - kind: ServiceAccount
    name: paceline-agent
    namespace: paceline-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: paceline-agent
  namespace: paceline-system
rules:
  # Each repository's placement.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: paceline-agent
  namespace: paceline-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: paceline-agent
subjects:
  - kind: ServiceAccount
    name: paceline-agent
    namespace: paceline-system
