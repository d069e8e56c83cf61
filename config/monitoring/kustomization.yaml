# For the Prometheus Operator and Grafana's sidecar: kubectl apply -k config/monitoring
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: paceline-system
resources:
  - agents.yaml
  - operator.yaml
  - servicemonitor.yaml
  - rules.yaml
configMapGenerator:
  - name: paceline-dashboard
    files: [paceline.json=dashboard.json]
    options:
      disableNameSuffixHash: true
      labels:
        grafana_dashboard: "1"
