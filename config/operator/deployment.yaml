apiVersion: apps/v1
kind: Deployment
metadata:
  name: paceline-operator
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: paceline
      app.kubernetes.io/component: operator
  template:
    metadata:
      labels:
        app.kubernetes.io/name: paceline
        app.kubernetes.io/component: operator
    spec:
      serviceAccountName: paceline-operator
      nodeSelector:
        kubernetes.io/os: linux
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: paceline
          imagePullPolicy: IfNotPresent
          args:
            - operator
            - --namespace=$(POD_NAMESPACE)
            - --importer-image=$(IMPORTER_IMAGE)
            - --default-repository
            - --leader-elect
            - --health-address=:8081
          env:
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: IMPORTER_IMAGE
              value: paceline
          ports:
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
            failureThreshold: 6
          resources:
            requests:
              cpu: 50m
              memory: 128Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          terminationMessagePolicy: FallbackToLogsOnError
