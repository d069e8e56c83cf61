{{- define "paceline.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag }}
{{- end }}

{{- define "paceline.logArgs" -}}
- --log-level={{ .Values.log.level }}
- --log-format={{ .Values.log.format }}
{{- end }}

{{/*
Where the agent and the mounter run. Guests hang without them, so they stay through any taint. An agent leaves these
three tolerations out when it decides whether its node may join a pool (internal/kube/taints.go).
*/}}
{{- define "paceline.nodeScheduling" -}}
{{- $tolerations := list }}
{{- range list "NoSchedule" "PreferNoSchedule" "NoExecute" }}
{{- $tolerations = append $tolerations (dict "operator" "Exists" "effect" .) }}
{{- end }}
{{- $values := set (deepCopy .Values.node) "tolerations" (concat $tolerations (default list .Values.node.tolerations)) }}
{{- include "paceline.scheduling" (list . $values) }}
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms:
        - matchExpressions:
            - {key: paceline.io/exclude, operator: NotIn, values: ["true"]}
            # Virtual nodes run no DaemonSet, and a pod that never starts would hold up every upgrade.
            - {key: type, operator: NotIn, values: [virtual-kubelet]}
            - {key: eks.amazonaws.com/compute-type, operator: NotIn, values: [fargate]}
{{- end }}

{{/* Where a pod runs. It takes the root, and the values of `node` or `operator`. */}}
{{- define "paceline.scheduling" -}}
{{- $root := index . 0 }}{{ $values := index . 1 -}}
nodeSelector:
  {{- merge (dict "kubernetes.io/os" "linux") $values.nodeSelector | toYaml | nindent 2 }}
{{- with $values.tolerations }}
tolerations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- with $values.priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
{{- with $root.Values.image.pullSecrets }}
imagePullSecrets:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* A container of a stock CSI sidecar, which ends in the arguments that all have. It takes the root and the name. */}}
{{- define "paceline.sidecar" -}}
{{- $root := index . 0 }}{{ $name := index . 1 -}}
- name: {{ $name }}
  image: {{ include "paceline.image" $root | quote }}
  imagePullPolicy: {{ $root.Values.image.pullPolicy }}
  resources:
    {{- toYaml $root.Values.provisioner.resources | nindent 4 }}
  securityContext:
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities:
      drop: [ALL]
  terminationMessagePolicy: FallbackToLogsOnError
  volumeMounts:
    - name: csi
      mountPath: /csi
  command: [csi-{{ $name }}]
  args:
    - --csi-address=/csi/csi.sock
    - --leader-election
    - --timeout=30s
{{- end }}
