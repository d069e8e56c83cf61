# A VM on the claim of config/samples/claim.yaml. docs/kubevirt.md says what has been run.
apiVersion: kubevirt.io/v1
kind: VirtualMachine
metadata:
  name: debian
  namespace: default
spec:
  runStrategy: Always
  template:
    spec:
      # The volume is on one node, so the VM cannot migrate.
      evictionStrategy: None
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
          persistentVolumeClaim:
            claimName: debian-root
