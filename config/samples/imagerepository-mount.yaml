# Lets the nodes' kernels mount the images of namespace "default", as multideployment-filesystem.yaml needs.
# A kernel then parses those images, so name only namespaces that you trust.
#
# This changes the repository that the operator created. Deleting by this file deletes that repository.
apiVersion: paceline.io/v1alpha1
kind: ImageRepository
metadata:
  name: default
spec:
  mountNamespaces: [default]
