# Six VMs from the image of config/samples/diskimage.yaml, each with a claim of its own. It needs KubeVirt, and not CDI.
apiVersion: paceline.io/v1alpha1
kind: MultiDeployment
metadata:
  name: vms
  namespace: default
spec:
  image:
    name: debian
  replicas: 6
  volume:
    size: 10Gi
    # With these two the VMs can migrate.
    # mode: Block
    # accessMode: ReadWriteMany
  prefetch:
    profile: vms
  virtualMachineTemplate:
    spec:
      template:
        spec:
          domain:
            memory:
              guest: 1Gi
