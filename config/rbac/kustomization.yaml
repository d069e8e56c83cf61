apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - role.yaml # `make generate` writes it from the markers in controllers/
  - operator.yaml
  - operator-policy.yaml
  - vm-policy.yaml
  - agent.yaml
  - agent-policy.yaml
  - users.yaml
