{{/*
A hook that runs a command of the program, with a service account of its own. It takes the root, and a dict: the command's
name and flag, the event, the kind of its role, that role's rules in YAML, and how often to retry.
*/}}
{{- define "paceline.hook" -}}
{{- $root := index . 0 }}{{ $hook := index . 1 -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "paceline.hookMetadata" (list $root $hook true 0) | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $hook.role }}
metadata:
  {{- include "paceline.hookMetadata" (list $root $hook (eq $hook.role "Role") 0) | nindent 2 }}
rules:
  {{- trim $hook.rules | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $hook.role }}Binding
metadata:
  {{- include "paceline.hookMetadata" (list $root $hook (eq $hook.role "Role") 1) | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $hook.role }}
  name: paceline-{{ $hook.name }}
subjects:
  - kind: ServiceAccount
    name: paceline-{{ $hook.name }}
    namespace: {{ quote $root.Release.Namespace }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "paceline.hookMetadata" (list $root $hook true 2) | nindent 2 }}
    helm.sh/hook-output-log-policy: hook-failed
spec:
  backoffLimit: {{ $hook.retries }}
  template:
    spec:
      restartPolicy: Never
      serviceAccountName: paceline-{{ $hook.name }}
      {{- include "paceline.scheduling" (list $root $root.Values.operator) | nindent 6 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: {{ $hook.name }}
          image: {{ include "paceline.image" $root | quote }}
          imagePullPolicy: {{ $root.Values.image.pullPolicy }}
          args: [{{ $hook.name }}, {{ quote $hook.flag }}]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
{{- end }}

{{/* It takes the root, the hook, whether the object has a namespace, and its weight. */}}
{{- define "paceline.hookMetadata" -}}
{{- $root := index . 0 }}{{ $hook := index . 1 -}}
name: paceline-{{ $hook.name }}
{{- if index . 2 }}
namespace: {{ quote $root.Release.Namespace }}
{{- end }}
annotations:
  helm.sh/hook: {{ $hook.event }}
  helm.sh/hook-weight: {{ index . 3 | quote }}
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded,hook-failed
{{- end }}
