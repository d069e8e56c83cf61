apiVersion: apps/v1
kind: Deployment
metadata:
  name: paceline-operator
  namespace: {{ quote .Release.Namespace }}
spec:
  replicas: {{ .Values.operator.replicas }}
  selector:
    matchLabels:
      app.kubernetes.io/name: paceline
      app.kubernetes.io/component: operator
  template:
    metadata:
      labels:
        app.kubernetes.io/name: paceline
        app.kubernetes.io/component: operator
      annotations:
        kubectl.kubernetes.io/default-container: operator
    spec:
      serviceAccountName: paceline-operator
      {{- /* Only the operator removes the startup taint, so it must be able to start where every node has that. */}}
      {{- $startup := dict "key" "startup-taint.cluster-autoscaler.kubernetes.io/paceline" "operator" "Exists" }}
      {{- $operator := set (deepCopy .Values.operator) "tolerations" (append (default list .Values.operator.tolerations) $startup) }}
      {{- include "paceline.scheduling" (list . $operator) | nindent 6 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: {{ include "paceline.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - operator
            {{- include "paceline.logArgs" . | nindent 12 }}
            - --namespace=$(POD_NAMESPACE)
            - --importer-image=$(IMPORTER_IMAGE)
            - --default-repository={{ .Values.operator.defaultRepository }}
            - --leader-elect
            - --csi-socket=/csi/csi.sock
            - --health-address=:8081
            - --metrics-address=:8080
          env:
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: IMPORTER_IMAGE
              value: {{ include "paceline.image" . | quote }}
          ports:
            - name: health
              containerPort: 8081
            - name: metrics
              containerPort: 8080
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
            failureThreshold: 6
          resources:
            {{- toYaml .Values.operator.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: csi
              mountPath: /csi
        # The stock sidecars, which the image carries unchanged.
        {{- include "paceline.sidecar" (list . "provisioner") | nindent 8 }}
            - --strict-topology # only the pod's own node will do
            - --extra-create-metadata # the claim's namespace decides which images it may use
            - --retry-interval-max=30s
            - --kube-api-qps=100 # a fleet's claims come all at once
            - --kube-api-burst=200
        {{- include "paceline.sidecar" (list . "resizer") | nindent 8 }}
            - --handle-volume-inuse-error=false # volumes grow in use, so it need not watch every pod
            - --retry-interval-max=30s
        # It waits for the snapshot CRDs, if the cluster has none.
        {{- include "paceline.sidecar" (list . "snapshotter") | nindent 8 }}
            - --extra-create-metadata # so that a snapshot whose time has been reported is never taken again
            - --feature-gates=CSIVolumeGroupSnapshot=false
            - --retry-interval-max=10s # which is also how often it asks whether a snapshot is ready
            - --kube-api-qps=100 # a guest may be frozen until its snapshot's time is reported
            - --kube-api-burst=200
      volumes:
        - name: csi
          emptyDir: {}
