# Each pod gets the image's own file system at /disk, and runs programs from it before it turns Ready.
# The pods wait until the repository allows that: see imagerepository-mount.yaml.
apiVersion: paceline.io/v1alpha1
kind: MultiDeployment
metadata:
  name: fleet
  namespace: default
spec:
  image:
    name: debian
  replicas: 6
  volume:
    mode: Filesystem
  template:
    spec:
      containers:
        - name: guest
          image: debian:12-slim
          command:
            - chroot
            - /disk
            - sh
            - -ec
            - |
              systemctl --version
              apt-get --version
              cloud-init --version
              dpkg --verify coreutils systemd
              exec python3 -uc '
              import asyncio, http.server, signal, socket, sqlite3, ssl, sys
              signal.signal(signal.SIGTERM, lambda *_: sys.exit())
              print("serving with Python", sys.version)
              server = socket.create_server(("", 8080))
              while True: server.accept()[0].close()
              '
          # A boot ends at the first probe that passes, so its time is no finer than the period.
          readinessProbe:
            tcpSocket:
              port: 8080
            periodSeconds: 1
