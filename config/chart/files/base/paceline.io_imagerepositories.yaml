---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: imagerepositories.paceline.io
spec:
  group: paceline.io
  names:
    categories:
    - paceline
    kind: ImageRepository
    listKind: ImageRepositoryList
    plural: imagerepositories
    singular: imagerepository
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .status.epoch
      name: Epoch
      type: integer
    - jsonPath: .status.progress
      name: Reached
      type: string
    - jsonPath: .status.capacity
      name: Capacity
      type: string
    - jsonPath: .status.usable
      name: Usable
      type: string
    - jsonPath: .status.used
      name: Used
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.computeNodes.serving
      name: Compute
      priority: 1
      type: integer
    - jsonPath: .status.rebalance.missingCopies
      name: Missing
      priority: 1
      type: integer
    - jsonPath: .status.rebalance.surplusCopies
      name: Surplus
      priority: 1
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: ImageRepository pools the disks of a set of nodes. Images are
          striped over them in proportion to their capacities.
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
            default: {}
            description: spec selects the nodes and configures their agents. It may
              be empty.
            properties:
              adoptFrom:
                description: adoptFrom lists the buckets of other pools from which
                  DiskImages may adopt images.
                items:
                  description: AdoptionSource is the bucket of another pool, and says
                    who may adopt which of its images.
                  properties:
                    allow:
                      description: allow lists the rights. An adoption needs one rule
                        that has both its namespace and its image.
                      items:
                        description: AdoptionRule lets some namespaces adopt some
                          images.
                        properties:
                          images:
                            description: 'images lists images as the other pool calls
                              them: NAMESPACE/NAME, or NAMESPACE/* for all of a namespace.'
                            items:
                              maxLength: 317
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?/(\*|[a-z0-9]([-.a-z0-9]*[a-z0-9])?)$
                              type: string
                            maxItems: 1024
                            minItems: 1
                            type: array
                            x-kubernetes-list-type: set
                          namespaces:
                            description: namespaces lists the namespaces of this cluster
                              that may adopt. "*" stands for all.
                            items:
                              maxLength: 63
                              pattern: ^(\*|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$
                              type: string
                            maxItems: 1024
                            minItems: 1
                            type: array
                            x-kubernetes-list-type: set
                        required:
                        - images
                        - namespaces
                        type: object
                      maxItems: 64
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: atomic
                    caBundle:
                      description: caBundle holds certificates in PEM form, which
                        are trusted in place of the public authorities.
                      maxLength: 65536
                      type: string
                      x-kubernetes-validations:
                      - message: must be certificates in PEM form, and no key
                        rule: self.contains('-----BEGIN CERTIFICATE-----') && !self.contains('PRIVATE
                          KEY-----')
                    endpoint:
                      description: endpoint is the URL of a server other than Amazon's,
                        as in https://s3.example.com:9000.
                      maxLength: 512
                      type: string
                      x-kubernetes-validations:
                      - message: must be http:// or https:// and a host, without credentials
                          or a path
                        rule: self.matches(r'^https?://[^/?#@\s]+/?$')
                    name:
                      description: name is what a DiskImage gives as source.adopt.from.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    poolID:
                      description: |-
                        poolID names one pool in the bucket. In spec.objectStore, a repository that holds nothing takes over that pool and its
                        images, so the pool must not be running anywhere else. In spec.adoptFrom, it chooses among pools that share the bucket.
                      maxLength: 64
                      pattern: ^[A-Za-z0-9][-A-Za-z0-9_]*$
                      type: string
                    region:
                      description: region is the bucket's, as in eu-west-1.
                      maxLength: 64
                      pattern: ^[A-Za-z0-9][-A-Za-z0-9_]*$
                      type: string
                    secretName:
                      description: |-
                        secretName names a Secret in the operator's namespace with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and
                        perhaps AWS_SESSION_TOKEN. Without it, each agent uses the identity of its pod.
                      maxLength: 253
                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                    url:
                      description: url is s3://BUCKET or s3://BUCKET/PREFIX.
                      maxLength: 512
                      type: string
                      x-kubernetes-validations:
                      - message: must be s3://BUCKET or s3://BUCKET/PREFIX, without
                          credentials or a query
                        rule: self.matches(r'^s3://[A-Za-z0-9][-A-Za-z0-9._]*(/[^?#\s]*)?$')
                  required:
                  - allow
                  - name
                  - url
                  type: object
                maxItems: 16
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              cache:
                default: {}
                description: cache bounds what each node keeps of the chunks that
                  it has read.
                properties:
                  eviction:
                    default: WTinyLFU
                    description: eviction chooses the chunks that leave the disk when
                      the cache is full.
                    enum:
                    - LRU
                    - LFU
                    - WTinyLFU
                    type: string
                  memory:
                    anyOf:
                    - type: integer
                    - type: string
                    default: 1Gi
                    description: |-
                      memory is the part of size that is kept for the most recently used chunks, whatever the eviction policy says. At most
                      half of size is kept so. It is taken from the agent's heap only while the file is smaller than this or cannot be written.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be from 0 to 1Pi
                      rule: '!quantity(string(self)).isLessThan(quantity(''0'')) &&
                        !quantity(string(self)).isGreaterThan(quantity(''1Pi''))'
                  size:
                    anyOf:
                    - type: integer
                    - type: string
                    default: 10Gi
                    description: |-
                      size bounds the decompressed chunks in the node cache's file, beside the copies that are placed on the node. The
                      kernel decides how much of that file stays in memory.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be from 0 to 1Pi
                      rule: '!quantity(string(self)).isLessThan(quantity(''0'')) &&
                        !quantity(string(self)).isGreaterThan(quantity(''1Pi''))'
                  ttl:
                    description: ttl is how long an unused chunk stays on disk, such
                      as 72h. Without it, a chunk stays until it is evicted.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 72h, and not negative
                      rule: duration(self) >= duration('0s')
                type: object
              chunkSize:
                anyOf:
                - type: integer
                - type: string
                default: 256Ki
                description: 'chunkSize is the unit in which images are stored and
                  fetched: a power of two from 4Ki to 4Mi. It is immutable.'
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a power of two from 4Ki to 4Mi
                  rule: quantity(string(self)).isInteger() && quantity(string(self)).asInteger()
                    in [4096, 8192, 16384, 32768, 65536, 131072, 262144, 524288, 1048576,
                    2097152, 4194304]
                - message: chunkSize is immutable
                  rule: quantity(string(self)).compareTo(quantity(string(oldSelf)))
                    == 0
              copies:
                default: 2
                description: copies is the number of nodes that keep each chunk. A
                  pool with fewer nodes keeps one copy on each.
                format: int32
                maximum: 8
                minimum: 1
                type: integer
              deletionGrace:
                default: 1m
                description: deletionGrace is how long the chunks of a deleted image
                  stay on the nodes.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 1m, and at least 1s
                  rule: duration(self) >= duration('1s')
              disk:
                default: {}
                description: disk describes the nodes' drives.
                properties:
                  customModel:
                    description: customModel takes the place of model. It is YAML,
                      as `paceline sim disk --print-model` prints it.
                    maxLength: 8192
                    type: string
                  model:
                    default: ssd
                    description: model gives the write cache its track geometry and
                      access costs.
                    enum:
                    - ssd
                    - hdd-7200
                    - hp-c2200a
                    - hp-97560
                    - sata-2011
                    type: string
                  pace:
                    description: pace slows real I/O to the speed of the model. It
                      is for experiments.
                    type: boolean
                type: object
              keepFreePercent:
                default: 15
                description: |-
                  keepFreePercent of each data folder's file system is left to the rest of the node. Keep it at or above the
                  kubelet's thresholds for eviction, unless the folder has a disk of its own.
                format: int32
                maximum: 90
                minimum: 0
                type: integer
              mountNamespaces:
                description: |-
                  mountNamespaces lists the namespaces whose images may be mounted as file systems. Mounting lets the node's
                  kernel parse the image, so name only namespaces that you trust. By default there is none.
                items:
                  description: NamespaceName is the name of a namespace.
                  maxLength: 63
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                  type: string
                maxItems: 1024
                type: array
                x-kubernetes-list-type: set
              nodeSelector:
                description: |-
                  nodeSelector is matched against the labels of Nodes. Without it, every node that runs an agent is selected.
                  A node belongs to one repository, and stays with it for as long as it is selected.
                properties:
                  matchExpressions:
                    description: matchExpressions is a list of label selector requirements.
                      The requirements are ANDed.
                    items:
                      description: |-
                        A label selector requirement is a selector that contains values, a key, and an operator that
                        relates the key and values.
                      properties:
                        key:
                          description: key is the label key that the selector applies
                            to.
                          type: string
                        operator:
                          description: |-
                            operator represents a key's relationship to a set of values.
                            Valid operators are In, NotIn, Exists and DoesNotExist.
                          type: string
                        values:
                          description: |-
                            values is an array of string values. If the operator is In or NotIn,
                            the values array must be non-empty. If the operator is Exists or DoesNotExist,
                            the values array must be empty. This array is replaced during a strategic
                            merge patch.
                          items:
                            type: string
                          type: array
                          x-kubernetes-list-type: atomic
                      required:
                      - key
                      - operator
                      type: object
                    type: array
                    x-kubernetes-list-type: atomic
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: |-
                      matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels
                      map is equivalent to an element of matchExpressions, whose key field is "key", the
                      operator is "In", and the values array contains only "value". The requirements are ANDed.
                    type: object
                type: object
                x-kubernetes-map-type: atomic
              objectStore:
                description: |-
                  objectStore is a bucket that keeps every image of the pool. A new image is then Ready once it is there, and chunks
                  that no node has come back from it. It can be added to a running pool.
                properties:
                  caBundle:
                    description: caBundle holds certificates in PEM form, which are
                      trusted in place of the public authorities.
                    maxLength: 65536
                    type: string
                    x-kubernetes-validations:
                    - message: must be certificates in PEM form, and no key
                      rule: self.contains('-----BEGIN CERTIFICATE-----') && !self.contains('PRIVATE
                        KEY-----')
                  endpoint:
                    description: endpoint is the URL of a server other than Amazon's,
                      as in https://s3.example.com:9000.
                    maxLength: 512
                    type: string
                    x-kubernetes-validations:
                    - message: must be http:// or https:// and a host, without credentials
                        or a path
                      rule: self.matches(r'^https?://[^/?#@\s]+/?$')
                  poolID:
                    description: |-
                      poolID names one pool in the bucket. In spec.objectStore, a repository that holds nothing takes over that pool and its
                      images, so the pool must not be running anywhere else. In spec.adoptFrom, it chooses among pools that share the bucket.
                    maxLength: 64
                    pattern: ^[A-Za-z0-9][-A-Za-z0-9_]*$
                    type: string
                  region:
                    description: region is the bucket's, as in eu-west-1.
                    maxLength: 64
                    pattern: ^[A-Za-z0-9][-A-Za-z0-9_]*$
                    type: string
                  secretName:
                    description: |-
                      secretName names a Secret in the operator's namespace with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and
                      perhaps AWS_SESSION_TOKEN. Without it, each agent uses the identity of its pod.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                    type: string
                  url:
                    description: url is s3://BUCKET or s3://BUCKET/PREFIX.
                    maxLength: 512
                    type: string
                    x-kubernetes-validations:
                    - message: must be s3://BUCKET or s3://BUCKET/PREFIX, without
                        credentials or a query
                      rule: self.matches(r'^s3://[A-Za-z0-9][-A-Za-z0-9._]*(/[^?#\s]*)?$')
                required:
                - url
                type: object
              placement:
                default: {}
                description: placement says how the copies are spread.
                properties:
                  strategy:
                    default: sieve
                    description: |-
                      strategy is sieve, with which a change moves data only to or from the node that changed, or sieve-classic,
                      the algorithm as it was published.
                    enum:
                    - sieve
                    - sieve-classic
                    type: string
                  topologyKey:
                    description: |-
                      topologyKey names a label of Nodes, such as topology.kubernetes.io/zone. The copies of a chunk go to nodes with
                      different values of it. A node without the label is a zone of its own.
                    maxLength: 317
                    pattern: ^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$
                    type: string
                type: object
              readTimeout:
                default: 2m
                description: readTimeout is how long a read waits while no copy of
                  its chunk is in reach, before it fails.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 2m, and at least 1s
                  rule: duration(self) >= duration('1s')
              rebalance:
                default: {}
                description: rebalance says how fast copies move, and when a node
                  is given up.
                properties:
                  bytesPerSecond:
                    anyOf:
                    - type: integer
                    - type: string
                    default: 100Mi
                    description: bytesPerSecond bounds the copies that each node moves.
                      A node whose guests are fetching chunks moves a tenth of it.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be from 64Ki to 1Ti
                      rule: '!quantity(string(self)).isLessThan(quantity(''64Ki''))
                        && !quantity(string(self)).isGreaterThan(quantity(''1Ti''))'
                  lostAfter:
                    default: 10m
                    description: lostAfter is how long a node's agent may be away
                      before its copies are rebuilt on the other nodes.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 10m, and at least 1s
                      rule: duration(self) >= duration('1s')
                type: object
              scrubInterval:
                default: 168h
                description: scrubInterval is the pause between two readings of all
                  that a node stores, which find the damage that no guest does.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 168h, and at least 1s
                  rule: duration(self) >= duration('1s')
              storageNodeSelector:
                description: |-
                  storageNodeSelector says which of the selected nodes keep copies of chunks. Without it, all do. The others are compute
                  nodes: they run instances, and come and go without moving any data.
                properties:
                  matchExpressions:
                    description: matchExpressions is a list of label selector requirements.
                      The requirements are ANDed.
                    items:
                      description: |-
                        A label selector requirement is a selector that contains values, a key, and an operator that
                        relates the key and values.
                      properties:
                        key:
                          description: key is the label key that the selector applies
                            to.
                          type: string
                        operator:
                          description: |-
                            operator represents a key's relationship to a set of values.
                            Valid operators are In, NotIn, Exists and DoesNotExist.
                          type: string
                        values:
                          description: |-
                            values is an array of string values. If the operator is In or NotIn,
                            the values array must be non-empty. If the operator is Exists or DoesNotExist,
                            the values array must be empty. This array is replaced during a strategic
                            merge patch.
                          items:
                            type: string
                          type: array
                          x-kubernetes-list-type: atomic
                      required:
                      - key
                      - operator
                      type: object
                    type: array
                    x-kubernetes-list-type: atomic
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: |-
                      matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels
                      map is equivalent to an element of matchExpressions, whose key field is "key", the
                      operator is "In", and the values array contains only "value". The requirements are ANDed.
                    type: object
                type: object
                x-kubernetes-map-type: atomic
              writeCache:
                default: {}
                description: writeCache configures the non-volatile cache through
                  which each node's volumes write.
                properties:
                  highThreshold:
                    default: 90
                    description: highThreshold is the percentage of the cache that
                      is dirty when destaging starts.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                  lowThreshold:
                    default: 25
                    description: lowThreshold is the percentage of the cache that
                      is dirty when destaging stops.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                  order:
                    default: STF
                    description: |-
                      order says which dirty track goes to the disk first: the least recently written (LRU), the nearest to the heads
                      (STF), or the fullest (LST).
                    enum:
                    - LRU
                    - STF
                    - LST
                    type: string
                  policy:
                    default: Idle
                    description: |-
                      policy says when tracks go to the disk: only for a write that needs their room (WriteBehind), above highThreshold
                      (Single), from there down to lowThreshold (Dual), or as Single and down to lowThreshold while nothing is read (Idle).
                    enum:
                    - WriteBehind
                    - Single
                    - Dual
                    - Idle
                    type: string
                  size:
                    anyOf:
                    - type: integer
                    - type: string
                    default: 64Mi
                    description: size is the amount of written data that the cache
                      holds.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be from 64Ki to 1Pi
                      rule: '!quantity(string(self)).isLessThan(quantity(''64Ki''))
                        && !quantity(string(self)).isGreaterThan(quantity(''1Pi''))'
                type: object
                x-kubernetes-validations:
                - message: lowThreshold must not exceed highThreshold
                  rule: '!has(self.lowThreshold) || !has(self.highThreshold) || self.lowThreshold
                    <= self.highThreshold'
            type: object
          status:
            description: status describes the pool.
            properties:
              capacity:
                anyOf:
                - type: integer
                - type: string
                description: capacity is the sum of the capacities in the placement.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              computeNodes:
                description: computeNodes counts the nodes that store nothing. It
                  is absent if there are none.
                properties:
                  serving:
                    description: serving counts those that can run instances.
                    format: int32
                    type: integer
                  total:
                    description: total includes those that are joining or away.
                    format: int32
                    type: integer
                required:
                - serving
                - total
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
              epoch:
                description: |-
                  epoch counts the pool's placements. It rises when a storing node joins or leaves, or a capacity, a zone, the strategy or
                  copies changes.
                format: int64
                type: integer
              layoutWantedFrom:
                description: layoutWantedFrom names the node whose agent is asked
                  for a placement that the API server has lost.
                type: string
              nodes:
                description: nodes lists the nodes in the placement.
                items:
                  description: NodeShare is a node's part of a placement.
                  properties:
                    capacity:
                      anyOf:
                      - type: integer
                      - type: string
                      description: capacity is what the placement takes the node to
                        hold.
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                    name:
                      description: name is the node's.
                      type: string
                    share:
                      description: share is the node's part of all copies, as in "33.33%".
                      type: string
                    zone:
                      description: zone is the node's value of the topology key.
                      type: string
                  required:
                  - capacity
                  - name
                  - share
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              objectStore:
                description: objectStore describes the bucket, if the spec names one.
                properties:
                  contents:
                    description: contents is what the bucket held when an agent last
                      listed it.
                    properties:
                      images:
                        description: images counts the complete images.
                        format: int64
                        type: integer
                      objects:
                        description: objects counts their objects.
                        format: int64
                        type: integer
                      size:
                        anyOf:
                        - type: integer
                        - type: string
                        description: size is the sum of the objects' sizes.
                        pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                        x-kubernetes-int-or-string: true
                    required:
                    - images
                    - objects
                    - size
                    type: object
                  error:
                    description: error is the cause on one of them, or says what is
                      wrong with the spec or its Secret.
                    type: string
                  failingNodes:
                    description: failingNodes counts the nodes whose requests or uploads
                      keep failing.
                    format: int64
                    type: integer
                  id:
                    description: id is a hash of the URL and the endpoint that the
                      rest is about.
                    type: string
                  pendingImages:
                    description: pendingImages counts the pool's images that are not
                      known to be in the bucket.
                    format: int64
                    type: integer
                  pendingSince:
                    description: pendingSince is when the one that has waited longest
                      began to.
                    format: date-time
                    type: string
                  unclaimedImages:
                    description: unclaimedImages counts the unclaimed images that
                      are known to be in the bucket.
                    format: int64
                    type: integer
                required:
                - id
                type: object
              observedGeneration:
                description: observedGeneration is the generation of the spec that
                  the operator last acted on.
                format: int64
                type: integer
              poolID:
                description: poolID is the random identity that agents stamp on their
                  data.
                type: string
              progress:
                description: progress is the number of nodes that hold every copy
                  that this epoch places on them, out of all, as in "2/3".
                type: string
              rebalance:
                description: rebalance counts the copies that have yet to move.
                properties:
                  missingCopies:
                    description: missingCopies are placed on a node that has yet to
                      fetch them.
                    format: int64
                    type: integer
                  surplusCopies:
                    description: surplusCopies are on a node that is no longer to
                      have them, and stay until their new owners hold them.
                    format: int64
                    type: integer
                type: object
              unclaimedImages:
                description: unclaimedImages lists up to 32 images whose DiskImages
                  have gone without a tombstone. Their chunks are kept.
                items:
                  description: UnclaimedImage is an image that the pool holds and
                    that no DiskImage refers to.
                  properties:
                    digest:
                      description: digest identifies the image's content.
                      type: string
                    name:
                      description: name is that of the DiskImage.
                      type: string
                    namespace:
                      description: namespace is that of the DiskImage.
                      type: string
                    origin:
                      description: origin is the UID of the DiskImage that imported
                        it.
                      type: string
                    source:
                      description: source is a hash of the DiskImage's source and
                        checksum.
                      type: string
                    storedBytes:
                      description: storedBytes is the size of one copy of the image's
                        distinct chunks.
                      format: int64
                      type: integer
                    virtualBytes:
                      description: virtualBytes is the size of the image.
                      format: int64
                      type: integer
                  required:
                  - digest
                  - name
                  - namespace
                  - origin
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              usable:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  usable is the part of capacity that copies can fill. It is less if a node or a zone is so large that the others
                  cannot hold the further copies of its chunks.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              used:
                anyOf:
                - type: integer
                - type: string
                description: used is the space that all copies take.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              writes:
                description: writes sums up the write caches of the nodes.
                properties:
                  diskWrites:
                    description: diskWrites counts the tracks written to the disk.
                    format: int64
                    type: integer
                  flushMicroseconds:
                    description: flushMicroseconds is the sum of the times that the
                      flushes took.
                    format: int64
                    type: integer
                  flushes:
                    description: flushes counts the flushes of volumes.
                    format: int64
                    type: integer
                  hits:
                    description: hits counts the writes that only replaced bytes which
                      had yet to reach the disk.
                    format: int64
                    type: integer
                  meanFlush:
                    description: meanFlush is how long a flush took on average.
                    type: string
                  meanWrite:
                    description: meanWrite is how long a write took on average.
                    type: string
                  saved:
                    description: |-
                      saved is by how much the disks' writes fall short of the volumes', as in "61.0%". Writes that span tracks can make
                      it negative.
                    type: string
                  stalled:
                    description: stalled counts the writes that had to wait for room.
                    format: int64
                    type: integer
                  writeMicroseconds:
                    description: writeMicroseconds is the sum of the times that the
                      writes took.
                    format: int64
                    type: integer
                  writes:
                    description: writes counts the writes of volumes.
                    format: int64
                    type: integer
                type: object
            type: object
        type: object
        x-kubernetes-validations:
        - message: the name is used as a label value, and may have at most 63 characters
          rule: size(self.metadata.name) <= 63
    served: true
    storage: true
    subresources:
      status: {}
