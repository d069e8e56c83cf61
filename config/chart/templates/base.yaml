{{- /* The CRDs, the roles and what else has no value. CRDs are here and not in crds/, which Helm never upgrades. */}}
{{- range $path, $_ := .Files.Glob "files/base/*.yaml" }}
---
{{ $.Files.Get $path | trimPrefix "---\n" | replace "namespace: paceline-system" (print "namespace: " (quote $.Release.Namespace)) }}
{{- end }}
