{{- /* Runs `paceline uninstall` while the operator is still there. If that refuses, nothing is removed. */ -}}
{{- $rules := `
- apiGroups: [paceline.io]
  resources: [diskimages, imagerepositories]
  verbs: [list, patch, delete]
- apiGroups: [paceline.io]
  resources: [multideployments, storagenodes]
  verbs: [list]
- apiGroups: [""]
  resources: [nodes, persistentvolumeclaims]
  verbs: [list, patch]
- apiGroups: [""]
  resources: [persistentvolumes]
  verbs: [list]
- apiGroups: [apps]
  resources: [daemonsets]
  resourceNames: [paceline-mounter]
  verbs: [list, delete]
` -}}
{{- $flag := print "--delete-images=" .Values.uninstall.deleteImages -}}
{{ include "paceline.hook" (list . (dict "name" "uninstall" "flag" $flag "event" "pre-delete" "role" "ClusterRole" "rules" $rules "retries" 0)) }}
