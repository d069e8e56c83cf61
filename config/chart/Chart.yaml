apiVersion: v2
name: paceline
description: Starts many VMs or pods from one disk image, without copying it
type: application
version: 0.1.0
appVersion: dev
kubeVersion: ">=1.32.0-0"
