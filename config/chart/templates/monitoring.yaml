{{- if .Values.monitoring.enabled }}
{{- range $path, $_ := .Files.Glob "files/monitoring/*.yaml" }}
{{- $metadata := dict "namespace" $.Release.Namespace "labels" (deepCopy $.Values.monitoring.labels) }}
---
{{ mergeOverwrite ($.Files.Get $path | fromYaml) (dict "metadata" $metadata) | toYaml }}
{{- end }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: paceline-dashboard
  namespace: {{ quote .Release.Namespace }}
  labels:
    grafana_dashboard: "1"
data:
  paceline.json: |
    {{- .Files.Get "files/monitoring/dashboard.json" | nindent 4 }}
{{- end }}
