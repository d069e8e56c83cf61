---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: multideployments.paceline.io
spec:
  group: paceline.io
  names:
    categories:
    - paceline
    kind: MultiDeployment
    listKind: MultiDeploymentList
    plural: multideployments
    singular: multideployment
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.replicas
      name: Desired
      type: integer
    - jsonPath: .status.readyReplicas
      name: Ready
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .status.boot.slowest
      name: Boot
      type: string
    - jsonPath: .status.speedup.factor
      name: Speedup
      type: string
    - jsonPath: .status.speedup.baseline
      name: Baseline
      type: string
    - jsonPath: .status.chunks.hits
      name: Hits
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .spec.image.name
      name: Image
      priority: 1
      type: string
    - jsonPath: .spec.prefetch.mode
      name: Prefetch
      priority: 1
      type: string
    - jsonPath: .status.boot.cold
      name: Cold
      priority: 1
      type: boolean
    - jsonPath: .status.boot.endedBy
      name: Ended-By
      priority: 1
      type: string
    - jsonPath: .status.chunks.onDemand
      name: On-Demand
      priority: 1
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          MultiDeployment runs many pods or KubeVirt VMs from one DiskImage, each on a copy-on-write volume of its own, and
          says how fast they started.
        properties:
          apiVersion:
            description: |-
              APIVersion defines the versioned schema of this representation of an object.
              Servers should convert recognized schemas to the latest internal value, and
              may reject unrecognized values.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#resources
            type: string
          kind:
            description: |-
              Kind is a string value representing the REST resource this object represents.
              Servers may infer this from the endpoint the client submits requests to.
              Cannot be updated.
              In CamelCase.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#types-kinds
            type: string
          metadata:
            type: object
          spec:
            description: spec describes the pods and their image.
            properties:
              image:
                description: image is the DiskImage that the pods start from.
                properties:
                  name:
                    description: name is the DiskImage's.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  namespace:
                    description: namespace is the DiskImage's, by default the MultiDeployment's
                      own. An image of another must be shared with it.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                required:
                - name
                type: object
              prefetch:
                default: {}
                description: prefetch says how chunks are fetched before they are
                  read.
                properties:
                  mode:
                    default: Adaptive
                    description: |-
                      mode is Adaptive to fetch what other instances have read, or "Off" to fetch on demand and record nothing.
                      YAML needs the quotes around "Off".
                    enum:
                    - Adaptive
                    - "Off"
                    type: string
                  order:
                    default: Earliest
                    description: |-
                      order is Earliest to fetch chunks in the order in which pods need them, or MostAccessed to fetch first those
                      that most pods have read.
                    enum:
                    - Earliest
                    - MostAccessed
                    type: string
                  profile:
                    default: default
                    description: profile names the access profile that the pods feed
                      and follow. Give each workload of one image its own.
                    maxLength: 63
                    minLength: 1
                    type: string
                  readAhead:
                    default: true
                    description: |-
                      readAhead also fetches the likely neighbours of a chunk that no other pod has read. It is what speeds up a
                      first rollout.
                    type: boolean
                  thresholdPercent:
                    default: 10
                    description: thresholdPercent is the share of the recorded instances
                      that must have read a chunk before it is prefetched.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                type: object
              replicas:
                default: 1
                description: replicas is the number of pods or VMs. Raising it from
                  0 starts a rollout.
                format: int32
                minimum: 0
                type: integer
              template:
                description: |-
                  template describes the pods, as in a Deployment: see `kubectl explain deployment.spec.template`. It needs no
                  labels and no entry for the volume. A pod's boot ends when it is Ready, so give it a readiness probe.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              virtualMachineTemplate:
                description: |-
                  virtualMachineTemplate takes the place of template, and makes each replica a KubeVirt VirtualMachine with a claim.
                  A rollout replaces both, so what the VMs have written is lost.
                properties:
                  metadata:
                    description: metadata is given to each VirtualMachine.
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: annotations are added to the operator's own.
                        type: object
                      labels:
                        additionalProperties:
                          type: string
                        description: labels are added to the operator's own.
                        type: object
                    type: object
                  spec:
                    description: |-
                      spec is that of a VirtualMachine: see `kubectl explain virtualmachine.spec`. It needs no entry for the image's
                      volume or its disk. runStrategy is Always by default.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                required:
                - spec
                type: object
              volume:
                default: {}
                description: volume says how the image appears in the pods.
                properties:
                  accessMode:
                    description: accessMode is that of each claim, by default ReadWriteOnce.
                      A VM needs ReadWriteMany to migrate.
                    enum:
                    - ReadWriteOnce
                    - ReadWriteOncePod
                    - ReadWriteMany
                    type: string
                  mode:
                    default: File
                    description: |-
                      mode is File for a folder that holds the raw disk as disk.img, Filesystem for the image's own file system, Block
                      for a block device, or Socket for a folder that holds the volume's NBD socket as nbd.sock. Filesystem needs the
                      image's namespace in the repository's mountNamespaces.
                    enum:
                    - File
                    - Filesystem
                    - Block
                    - Socket
                    type: string
                  mountPath:
                    default: /disk
                    description: |-
                      mountPath is where the volume is mounted in every container that does not mount it itself. In mode Block it is
                      the path of the device.
                    maxLength: 4096
                    type: string
                    x-kubernetes-validations:
                    - message: must be an absolute path other than /
                      rule: self.startsWith('/') && self != '/'
                  name:
                    default: disk
                    description: name is that of the volume which is added to the
                      pod. A container may mount it by this name.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                  size:
                    anyOf:
                    - type: integer
                    - type: string
                    description: size is that of each claim, by default the image's.
                      What lies beyond the image reads as zeros.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a size such as 20Gi, and at most 1Pi
                      rule: string(self).matches('^[0-9]{1,16}([.][0-9]{1,9})?([KMGTP]i|[kMGTP])?$')
                        && !quantity(string(self)).isGreaterThan(quantity('1Pi'))
                  storageClassName:
                    description: |-
                      storageClassName is the class of the claims that VMs have, and pods in mode Block. By default it is paceline, or
                      paceline-movable with accessMode ReadWriteMany.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                type: object
                x-kubernetes-validations:
                - message: accessMode ReadWriteMany needs mode Block
                  rule: '!has(self.accessMode) || self.accessMode != ''ReadWriteMany''
                    || self.mode == ''Block'''
            required:
            - image
            type: object
            x-kubernetes-validations:
            - message: give template or virtualMachineTemplate
              reason: FieldValueRequired
              rule: has(self.template) || has(self.virtualMachineTemplate)
            - message: template and virtualMachineTemplate exclude each other
              rule: '!has(self.template) || !has(self.virtualMachineTemplate)'
            - message: a MultiDeployment cannot change between pods and VMs
              rule: has(self.virtualMachineTemplate) == has(oldSelf.virtualMachineTemplate)
            - message: a VM needs volume.mode File or Block
              rule: '!has(self.virtualMachineTemplate) || self.volume.mode in [''File'',
                ''Block'']'
            - message: volume.size and volume.accessMode are for claims, which only
                VMs and pods in mode Block have
              rule: '!has(self.volume.size) && !has(self.volume.accessMode) || has(self.virtualMachineTemplate)
                || self.volume.mode == ''Block'''
          status:
            description: status describes the pods and their boot.
            properties:
              boot:
                description: boot holds the boot times, once every pod of the current
                  rollout has booted.
                properties:
                  cold:
                    description: cold is true if no pod read a chunk that its node
                      had cached before this rollout.
                    type: boolean
                  endedBy:
                    description: |-
                      endedBy is Ready for boots that ran from the publishing of the volume until the pod was Ready. A VM, and a pod that
                      is Ready before it has read, is timed from its first read: until its guest agent connected (GuestAgent), or until
                      its last read before 40 seconds without one (Quiet). It is TimeLimit if any was still reading after five minutes,
                      and otherwise Mixed if they ended in different ways.
                    enum:
                    - Ready
                    - GuestAgent
                    - Quiet
                    - TimeLimit
                    - Mixed
                    type: string
                  fastest:
                    description: fastest is the shortest time.
                    type: string
                  median:
                    description: median is the median time.
                    type: string
                  replicas:
                    description: replicas is the number of pods that were timed.
                    format: int32
                    type: integer
                  slowest:
                    description: slowest is the longest time, and the boot time of
                      the rollout.
                    type: string
                required:
                - cold
                - fastest
                - median
                - replicas
                - slowest
                type: object
              chunks:
                description: chunks says where the chunks of those boots came from,
                  summed over the pods.
                properties:
                  hits:
                    description: hits counts the chunks that were there, or on their
                      way, because they had been prefetched.
                    format: int64
                    type: integer
                  local:
                    description: 'local counts the chunks found on the node: placed
                      there, or cached by another pod.'
                    format: int64
                    type: integer
                  onDemand:
                    description: onDemand counts the chunks fetched from another node
                      while the pod waited.
                    format: int64
                    type: integer
                  prefetched:
                    description: prefetched counts the chunks fetched in the background,
                      read or not.
                    format: int64
                    type: integer
                required:
                - hits
                - local
                - onDemand
                - prefetched
                type: object
              conditions:
                description: conditions describe the object's state. Ready says whether
                  it can be used, and if not, why.
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: |-
                        lastTransitionTime is the last time the condition transitioned from one status to another.
                        This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: |-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      maxLength: 32768
                      type: string
                    observedGeneration:
                      description: |-
                        observedGeneration represents the .metadata.generation that the condition was set based upon.
                        For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date
                        with respect to the current state of the instance.
                      format: int64
                      minimum: 0
                      type: integer
                    reason:
                      description: |-
                        reason contains a programmatic identifier indicating the reason for the condition's last transition.
                        Producers of specific condition types may define expected values and meanings for this field,
                        and whether the values are considered a guaranteed API.
                        The value should be a CamelCase string.
                        This field may not be empty.
                      maxLength: 1024
                      minLength: 1
                      pattern: ^[A-Za-z]([A-Za-z0-9_,:]*[A-Za-z0-9_])?$
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      maxLength: 316
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?(([A-Za-z0-9][-A-Za-z0-9_.]*)?[A-Za-z0-9])$
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              observedGeneration:
                description: observedGeneration is the generation of the spec that
                  the operator last acted on.
                format: int64
                type: integer
              readyReplicas:
                default: 0
                description: readyReplicas counts those that are Ready.
                format: int32
                type: integer
              replicas:
                default: 0
                description: replicas counts the pods or VMs, of this rollout and
                  earlier ones.
                format: int32
                type: integer
              rollout:
                description: rollout identifies the current rollout and its pods.
                properties:
                  bootedPods:
                    description: bootedPods is a hash of the UIDs of the pods that
                      boot, speedup and chunks describe.
                    type: string
                  firstPods:
                    description: firstPods is a hash of the UIDs of the first full
                      set of pods, or of VirtualMachineInstances.
                    type: string
                  id:
                    description: id is the value of the label paceline.io/rollout
                      on the pods.
                    type: string
                type: object
              selector:
                description: selector is the label selector of the pods.
                type: string
              speedup:
                description: speedup compares the boot time with that of fetching
                  on demand. It is absent where there is no basis.
                properties:
                  baseline:
                    description: |-
                      baseline is Measured for a cold rollout of the same image, template and replica count with prefetch off, and
                      Estimated for these pods' boot times plus the waits that their prefetch hits avoided.
                    enum:
                    - Measured
                    - Estimated
                    type: string
                  baselineTime:
                    description: baselineTime is the on-demand boot time.
                    type: string
                  factor:
                    description: factor is baselineTime divided by the boot time,
                      as in "1.54".
                    type: string
                required:
                - baseline
                - baselineTime
                - factor
                type: object
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: the name is used as a label value, and may have at most 63 characters
          rule: size(self.metadata.name) <= 63
        - message: the name starts those of the VMs, and may have at most 56 characters
          rule: '!has(self.spec.virtualMachineTemplate) || size(self.metadata.name)
            <= 56'
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
      status: {}
