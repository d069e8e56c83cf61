apiVersion: paceline.io/v1alpha1
kind: ImageRepository
metadata: {name: released}
spec:
  nodeSelector: {matchLabels: {storage: fast}}
  chunkSize: 128Ki
  copies: 3
  placement: {strategy: sieve, topologyKey: topology.kubernetes.io/zone}
  rebalance: {bytesPerSecond: 50Mi, lostAfter: 30m}
  deletionGrace: 1h
  keepFreePercent: 20
  readTimeout: 5m
  scrubInterval: 24h
  cache: {size: 20Gi, memory: 2Gi, eviction: LFU, ttl: 72h}
  writeCache: {size: 256Mi, order: LST, policy: Dual, highThreshold: 80, lowThreshold: 10}
  disk: {model: hdd-7200, pace: true}
  mountNamespaces: [ci]
---
apiVersion: paceline.io/v1alpha1
kind: StorageNode
metadata: {name: released}
spec: {capacity: 2Ti, drain: true}
---
apiVersion: paceline.io/v1alpha1
kind: DiskImage
metadata: {name: web}
spec:
  repository: released
  source:
    http: {url: "https://images.example.com/debian.qcow2", secretName: login, caBundle: "-----BEGIN CERTIFICATE-----"}
  checksum: sha256:0000000000000000000000000000000000000000000000000000000000000000
  sharedWith: [ci, "*"]
  reset: {caches: 1, profiles: 2}
---
apiVersion: paceline.io/v1alpha1
kind: DiskImage
metadata: {name: registry}
spec:
  source:
    registry: {image: "registry.example.com/disks/debian:13", architecture: arm64, plainHTTP: true, secretName: pull}
---
apiVersion: paceline.io/v1alpha1
kind: DiskImage
metadata: {name: upload}
spec:
  source: {upload: {bytes: 1048576}}
  checksum: sha256:0000000000000000000000000000000000000000000000000000000000000000
---
apiVersion: paceline.io/v1alpha1
kind: DiskImage
metadata: {name: of-claim}
spec: {source: {volume: {claimName: root}}}
---
apiVersion: paceline.io/v1alpha1
kind: DiskImage
metadata: {name: of-pod}
spec: {source: {volume: {podName: builder}}}
---
apiVersion: paceline.io/v1alpha1
kind: MultiDeployment
metadata: {name: released}
spec:
  image: {name: web, namespace: images}
  replicas: 50
  volume: {name: root, mode: Block, mountPath: /dev/root, storageClassName: paceline}
  prefetch: {mode: Adaptive, profile: ci, thresholdPercent: 25, order: MostAccessed, readAhead: false}
  template:
    metadata: {labels: {team: ci}}
    spec:
      containers: [{name: vm, image: registry.example.com/qemu}]
---
apiVersion: v1
kind: ConfigMap
metadata: {name: paceline-tombstones-released}
data:
  format: "1"
  images: |
    5b1c3a52-0c5e-4c0e-9d55-0a3f6d1f2b10
    9e7d2f04-7a41-4f7b-8f0c-3c2f8f6a1d22
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: paceline-placement-released
  annotations: {owners: "[b a] [b d]"} # of the test's two keys
data:
  layout: '{"format":1,"poolID":"released","epoch":2,"copies":2,"table":"UExQVAECAgEDAAABgICAgICAgIAIBAFhAICAgICAIADE1KP929zYlgYAAWIAgICAgIBAAJ3GlqLwsaWwDQEBYwCAgICAgEAAncaWovCxpbANAgFkAICAgICAYACwmNSLvKui7xkDiJVCig==","previous":"UExQVAECAgEDAAABgICAgICAgIAIAwFhAICAgICAIADC89K7n5y1nwUAAWIAgICAgIBAAJ7GlqLwsaWwDQEBYwCAgICAgEAAnsaWovCxpbANAoMDsIw="}'
