apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: paceline-node
value: 1000000000
description: The agent and the mounter, which must outlast the pods whose volumes they serve.
