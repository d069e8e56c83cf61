apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: paceline
spec:
  # Each Service's name becomes the label job.
  selector:
    matchLabels:
      app.kubernetes.io/name: paceline
  endpoints:
    - port: metrics
      relabelings:
        - sourceLabels: [__meta_kubernetes_pod_node_name]
          targetLabel: node
