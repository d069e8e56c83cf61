# `make generate` writes these from api/v1alpha1.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - paceline.io_diskimages.yaml
  - paceline.io_imagerepositories.yaml
  - paceline.io_multideployments.yaml
  - paceline.io_storagenodes.yaml
