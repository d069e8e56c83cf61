apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: paceline-mounter-v2
  namespace: {{ quote .Release.Namespace }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: paceline
      app.kubernetes.io/component: mounter-v2
  # A node's volumes fail when its mounter ends without a successor. So the new pod starts beside the old one and takes
  # its mounts over, and there is no liveness probe and no memory limit.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: paceline
        app.kubernetes.io/component: mounter-v2
      annotations:
        cluster-autoscaler.kubernetes.io/enable-ds-eviction: "false" # guests need this pod in order to end
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # An old pod that is not Ready is deleted before the new one has its image. This covers --successor-wait, and then
      # a hand-over that has to wait for the agent.
      terminationGracePeriodSeconds: 900
      {{- include "paceline.nodeScheduling" . | nindent 6 }}
      containers:
        - name: mounter
          image: {{ include "paceline.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - mounter
            {{- include "paceline.logArgs" . | nindent 12 }}
            - --name=v2
            - --successor-wait=5m
            - --run-dir=/run/paceline
            - {{ print "--kubelet-dir=" .Values.kubeletDir | quote }}
          readinessProbe:
            exec:
              command: [paceline, mounter, --name=v2, --run-dir=/run/paceline, --check-ready]
            periodSeconds: 5
            timeoutSeconds: 10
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
