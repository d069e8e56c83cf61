{{- $ownFolder := and .Values.writeCacheDir (ne .Values.writeCacheDir .Values.dataDir) -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: paceline-agent
  namespace: {{ quote .Release.Namespace }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: paceline
      app.kubernetes.io/component: agent
  # One node at a time, so that every chunk keeps a copy in reach. No surge: an agent locks its data folder.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 1
  template:
    metadata:
      labels:
        app.kubernetes.io/name: paceline
        app.kubernetes.io/component: agent
        paceline.io/role: agent # the operator takes a node without a Ready pod of this label to be away
        paceline.io/mounter: v2 # the operator leaves a legacy mounter beside any agent without this label
      annotations:
        cluster-autoscaler.kubernetes.io/enable-ds-eviction: "false" # guests need this pod in order to end
        {{- with .Values.agent.serviceAccountAnnotations }}
        paceline.io/identity: {{ toJson . | sha256sum | trunc 16 | quote }} # a pod is given its identity only when it is created
        {{- end }}
    spec:
      serviceAccountName: paceline-agent
      {{- include "paceline.nodeScheduling" . | nindent 6 }}
      # Root owns the host folders below. It has no capability.
      securityContext:
        runAsUser: 0
        runAsGroup: 0
        seLinuxOptions:
          type: spc_t # a container's usual type may not write to host folders
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: agent
          image: {{ include "paceline.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - agent
            {{- include "paceline.logArgs" . | nindent 12 }}
            - --node=$(NODE_NAME)
            - --namespace=$(POD_NAMESPACE)
            - --pod=$(POD_NAME)
            - {{ print "--data-dir=" .Values.dataDir | quote }}
            {{- if $ownFolder }}
            - {{ print "--write-cache-dir=" .Values.writeCacheDir | quote }}
            {{- end }}
            - --run-dir=/run/paceline
            - --mounter-name=v2
            - {{ print "--kubelet-dir=" .Values.kubeletDir | quote }}
            - --peer-address=:7420
            - --advertise-ip=$(POD_IP)
            - --health-address=:8081
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef:
                  fieldPath: spec.nodeName
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
          ports:
            - name: peer
              containerPort: 7420
            - name: health
              containerPort: 8081
          readinessProbe:
            httpGet:
              path: /readyz
              port: health
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet:
              path: /healthz
              port: health
            timeoutSeconds: 5
            failureThreshold: 12
          resources:
            {{- toYaml .Values.agent.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          terminationMessagePolicy: FallbackToLogsOnError
          # Of the kubelet's folder the agent sees only where its two sockets go, and so no pod's Secrets.
          volumeMounts:
            - name: data
              mountPath: {{ quote .Values.dataDir }}
            {{- if $ownFolder }}
            - name: write-cache
              mountPath: {{ quote .Values.writeCacheDir }}
            {{- end }}
            - name: run
              mountPath: /run/paceline
            - name: plugin
              mountPath: {{ print .Values.kubeletDir "/plugins/csi.paceline.io" | quote }}
            - name: registration
              mountPath: {{ print .Values.kubeletDir "/plugins_registry" | quote }}
      volumes:
        - name: data
          hostPath:
            path: {{ quote .Values.dataDir }}
            type: DirectoryOrCreate
        {{- if $ownFolder }}
        - name: write-cache
          hostPath:
            path: {{ quote .Values.writeCacheDir }}
            type: DirectoryOrCreate
        {{- end }}
        - name: run
          hostPath:
            path: /run/paceline
            type: DirectoryOrCreate
        - name: plugin
          hostPath:
            path: {{ print .Values.kubeletDir "/plugins/csi.paceline.io" | quote }}
            type: DirectoryOrCreate
        - name: registration
          hostPath:
            path: {{ print .Values.kubeletDir "/plugins_registry" | quote }}
            type: Directory
