{{- /* The CRDs, the roles and what else has no value. CRDs are here and not in crds/, which Helm never upgrades. */}}
{{- range $path, $_ := .Files.Glob "files/base/*.yaml" }}
{{- $text := $.Files.Get $path | trimPrefix "---\n" | replace "namespace: paceline-system" (print "namespace: " (quote $.Release.Namespace)) }}
{{- if and $.Values.operator.secretNamespaces (eq $path "files/base/rbac-role.yaml") }}
{{- include "paceline.rolesWithListedSecrets" (list $ $text) }}
{{- else if and $.Values.agent.serviceAccountAnnotations (eq $path "files/base/rbac-agent.yaml") }}
{{- range splitList "\n---\n" $text }}
{{- $object := fromYaml . }}
{{- if eq $object.kind "ServiceAccount" }}
{{- $_ := set $object.metadata "annotations" $.Values.agent.serviceAccountAnnotations }}
{{- end }}
---
{{ toYaml $object }}
{{- end }}
{{- else }}
---
{{ $text }}
{{- end }}
{{- end }}
