apiVersion: v1
kind: ServiceAccount
metadata:
  name: paceline-operator
  namespace: paceline-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: paceline-operator
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: paceline-operator
subjects:
  - kind: ServiceAccount
    name: paceline-operator
    namespace: paceline-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: paceline-operator
  namespace: paceline-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: paceline-operator
subjects:
  - kind: ServiceAccount
    name: paceline-operator
    namespace: paceline-system
