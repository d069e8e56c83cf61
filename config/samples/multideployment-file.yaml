# Each pod gets a disk of its own as /disk/disk.img, the form that QEMU and Firecracker take.
apiVersion: paceline.io/v1alpha1
kind: MultiDeployment
metadata:
  name: disks
  namespace: default
spec:
  image:
    name: debian
  replicas: 3
  prefetch:
    profile: disks
  template:
    spec:
      securityContext:
        runAsUser: 65532
      containers:
        - name: reader
          image: debian:12-slim
          command:
            - sh
            - -ec
            - |
              dd if=/disk/disk.img of=/dev/null bs=1M count=16
              touch /tmp/ready
              trap exit TERM
              sleep infinity & wait
          readinessProbe:
            exec:
              command: [test, -e, /tmp/ready]
            periodSeconds: 1
            timeoutSeconds: 10
