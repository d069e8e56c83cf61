apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - csidriver.yaml
  - storageclass.yaml
  - storageclass-movable.yaml
  - agent.yaml
  - mounter.yaml
