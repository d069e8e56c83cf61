# Makes `images:` rewrite IMPORTER_IMAGE too, here and in every overlay.
images:
  - kind: Deployment
    path: spec/template/spec/containers[]/env[]/value
