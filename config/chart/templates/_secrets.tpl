{{/*
The operator's roles, with the ClusterRole's rights to Secrets moved to a Role in each of operator.secretNamespaces.
It takes the root, and the text of the generated roles.
*/}}
{{- define "paceline.rolesWithListedSecrets" -}}
{{- $root := index . 0 }}{{ $secretRules := list }}
{{- range splitList "\n---\n" (index . 1) }}
{{- $role := fromYaml . }}
{{- if eq $role.kind "ClusterRole" }}
{{- $rules := list }}
{{- range $rule := $role.rules }}
{{- if has "secrets" $rule.resources }}
{{- $secretRules = append $secretRules (set (deepCopy $rule) "resources" (list "secrets")) }}
{{- end }}
{{- with without $rule.resources "secrets" }}
{{- $rules = append $rules (set $rule "resources" .) }}
{{- end }}
{{- end }}
{{- $_ := set $role "rules" $rules }}
{{- end }}
---
{{ toYaml $role }}
{{- end }}
{{- range uniq $root.Values.operator.secretNamespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: paceline-operator-secrets
  namespace: {{ quote . }}
rules:
  {{- toYaml $secretRules | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: paceline-operator-secrets
  namespace: {{ quote . }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: paceline-operator-secrets
subjects:
  - kind: ServiceAccount
    name: paceline-operator
    namespace: {{ quote $root.Release.Namespace }}
{{- end }}
{{- end }}
