# Everything that Paceline needs: kubectl apply -k config/default
#
# The default ImageRepository is not listed, because an object cannot be applied together with its CRD.
# The operator creates it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: paceline-system
labels:
  - pairs:
      app.kubernetes.io/part-of: paceline
images:
  - name: paceline
    newTag: dev
resources:
  - namespace.yaml
  - ../crd
  - ../rbac
  - ../operator
  - ../node
