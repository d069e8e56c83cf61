apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: paceline-mounter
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
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The kubelet does not evict a critical pod, and stops it after the others when the node shuts down.
      priorityClassName: system-node-critical
      nodeSelector:
        kubernetes.io/os: linux
      containers:
        - name: mounter
          image: paceline
          imagePullPolicy: IfNotPresent
          args:
            - mounter
            - --run-dir=/run/paceline
            - --kubelet-dir=/var/lib/kubelet
          resources:
            requests:
              cpu: 50m
              memory: 128Mi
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
              mountPath: /var/lib/kubelet
              mountPropagation: Bidirectional
      volumes:
        - name: run
          hostPath:
            path: /run/paceline
            type: DirectoryOrCreate
        - name: kubelet
          hostPath:
            path: /var/lib/kubelet
            type: Directory
