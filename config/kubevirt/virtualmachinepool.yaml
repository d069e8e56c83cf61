# KubeVirt's own way to run a fleet. Its claims come from dataVolumeTemplates, so it needs CDI. Its VMs feed and follow
# the image's profile, and StorageNodes report their boots, but nothing sums them up. It has not been run against CDI.
apiVersion: pool.kubevirt.io/v1alpha1
kind: VirtualMachinePool
metadata:
  name: pool
  namespace: default
spec:
  replicas: 6
  selector:
    matchLabels:
      app: pool
  virtualMachineTemplate:
    metadata:
      labels:
        app: pool
    spec:
      runStrategy: Always
      dataVolumeTemplates:
        - metadata:
            name: pool-root
          spec:
            # CDI leaves a claim with a data source of another kind to that kind's populator.
            pvc:
              storageClassName: paceline
              accessModes: [ReadWriteOnce]
              volumeMode: Block
              resources:
                requests:
                  storage: 10Gi
              dataSourceRef:
                apiGroup: paceline.io
                kind: DiskImage
                name: debian
      template:
        metadata:
          labels:
            app: pool
        spec:
          nodeSelector:
            paceline.io/repository: default
          domain:
            memory:
              guest: 1Gi
            devices:
              disks:
                - name: root
                  disk:
                    bus: virtio
          volumes:
            - name: root
              dataVolume:
                name: pool-root
