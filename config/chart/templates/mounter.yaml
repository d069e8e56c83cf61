apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: paceline-mounter
  namespace: {{ quote .Release.Namespace }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: paceline
      app.kubernetes.io/component: mounter
  # A node's volumes fail when its mounter ends. So it is replaced only by hand, on a drained node, and has no
  # liveness probe and no memory limit.
  updateStrategy:
    type: OnDelete
  template:
    metadata:
      labels:
        app.kubernetes.io/name: paceline
        app.kubernetes.io/component: mounter
      annotations:
        cluster-autoscaler.kubernetes.io/enable-ds-eviction: "false" # guests need this pod in order to end
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- include "paceline.nodeScheduling" . | nindent 6 }}
      containers:
        - name: mounter
          image: {{ include "paceline.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - mounter
            {{- include "paceline.logArgs" . | nindent 12 }}
            - --run-dir=/run/paceline
            - {{ print "--kubelet-dir=" .Values.kubeletDir | quote }}
          resources:
            {{- toYaml .Values.mounter.resources | nindent 12 }}
          securityContext:
            privileged: true
            runAsUser: 0
            runAsGroup: 0
            readOnlyRootFilesystem: true
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: run
              mountPath: /run/paceline
            - name: kubelet
              mountPath: {{ quote .Values.kubeletDir }}
              mountPropagation: Bidirectional
      volumes:
        - name: run
          hostPath:
            path: /run/paceline
            type: DirectoryOrCreate
        - name: kubelet
          hostPath:
            path: {{ quote .Values.kubeletDir }}
            type: Directory
