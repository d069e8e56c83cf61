{{- /*
Has Helm keep the DaemonSet of legacy mounters, which the operator retires. The chart cannot have that DaemonSet: a new
installation would run it, and after any change of it `--wait` would wait for pods that OnDelete never replaces.
*/ -}}
{{- $legacy := lookup "apps/v1" "DaemonSet" .Release.Namespace "paceline-mounter" -}}
{{- if and $legacy (ne (dig "metadata" "annotations" "helm.sh/resource-policy" "" $legacy) "keep") -}}
{{- $rules := `
- apiGroups: [apps]
  resources: [daemonsets]
  resourceNames: [paceline-mounter]
  verbs: [patch]
` -}}
{{- $flag := print "--namespace=" .Release.Namespace -}}
{{ include "paceline.hook" (list . (dict "name" "pre-upgrade" "flag" $flag "event" "pre-upgrade" "role" "Role" "rules" $rules "retries" 3)) }}
{{- end }}
