---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: diskimages.paceline.io
spec:
  group: paceline.io
  names:
    categories:
    - paceline
    kind: DiskImage
    listKind: DiskImageList
    plural: diskimages
    singular: diskimage
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .status.progress
      name: Progress
      type: string
    - jsonPath: .status.virtualSize
      name: Size
      type: string
    - jsonPath: .status.storedSize
      name: Stored
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .spec.repository
      name: Repository
      priority: 1
      type: string
    - jsonPath: .status.digest
      name: Digest
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: DiskImage is an immutable disk image, imported once and striped
          over the nodes of a repository.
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
            description: spec says where the image comes from and who may use it.
            properties:
              checksum:
                description: |-
                  checksum is the SHA-256 or SHA-512 of the source file as it is served: the hash in hex, with or without "sha256:"
                  or "sha512:", a line of sha256sum in either style, or the URL of a file of such lines. It is immutable.
                maxLength: 8192
                type: string
                x-kubernetes-validations:
                - message: must be a SHA-256 of 64 hex digits or a SHA-512 of 128,
                    a line of sha256sum, or the URL of a file of such lines
                  rule: self.matches(r'(?i)^\s*(https?://[^/?#]|\\?((sha2?-?256([\s:=]+|\s*\(.*\)\s*=\s*))?[0-9a-f]{64}|(sha2?-?512([\s:=]+|\s*\(.*\)\s*=\s*))?[0-9a-f]{128})(\s|$))')
              member:
                description: member names the disk in an archive, an artifact or a
                  container image that holds several. It is immutable.
                maxLength: 1024
                minLength: 1
                pattern: ^[^\x00]*$
                type: string
              repository:
                default: default
                description: repository names the ImageRepository that stores the
                  image. It is immutable.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                type: string
                x-kubernetes-validations:
                - message: repository is immutable
                  rule: self == oldSelf
              reset:
                description: |-
                  reset makes the nodes forget, so that a boot can be measured from cold. Change a number to ask for it, and
                  wait until status.reset shows the same number.
                properties:
                  caches:
                    description: caches changes to empty every node's cache of the
                      image. The placed copies stay.
                    format: int64
                    minimum: 0
                    type: integer
                  profiles:
                    description: profiles changes to delete the image's access profiles.
                    format: int64
                    minimum: 0
                    type: integer
                type: object
              sharedWith:
                description: sharedWith lists the other namespaces whose pods may
                  use the image. "*" stands for all.
                items:
                  maxLength: 63
                  pattern: ^(\*|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$
                  type: string
                maxItems: 1024
                type: array
                x-kubernetes-list-type: set
              source:
                description: source is where the image is imported from. It is immutable.
                properties:
                  adopt:
                    description: adopt is an image in the bucket of another pool,
                      which is copied with its profiles.
                    properties:
                      digest:
                        description: digest is the status.digest that the image must
                          have.
                        maxLength: 71
                        pattern: ^blake3:[0-9a-f]{64}$
                        type: string
                      from:
                        description: from names an entry of the repository's spec.adoptFrom.
                        maxLength: 63
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                        type: string
                      image:
                        description: image is what the other pool calls it, as in
                          "default/debian".
                        maxLength: 317
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?/[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - from
                    - image
                    type: object
                  http:
                    description: http is a file on a web server.
                    properties:
                      caBundle:
                        description: caBundle holds certificates in PEM form, which
                          are trusted beside the public authorities.
                        maxLength: 65536
                        type: string
                        x-kubernetes-validations:
                        - message: must be certificates in PEM form, and no key
                          rule: self.contains('-----BEGIN CERTIFICATE-----') && !self.contains('PRIVATE
                            KEY-----')
                      secretName:
                        description: |-
                          secretName names a Secret of this namespace with the label paceline.io/image-source=true. It holds username
                          and password, or token, or for a registry .dockerconfigjson.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                      url:
                        description: url starts with http:// or https://. Its user
                          info and query appear in no Job, event or status.
                        maxLength: 8192
                        type: string
                        x-kubernetes-validations:
                        - message: must start with http:// or https:// and a host
                          rule: self.matches('^https?://[^/?#]')
                    required:
                    - url
                    type: object
                  registry:
                    description: registry is a containerDisk, which is a container
                      image with the disk in its folder /disk, or an OCI artifact.
                    properties:
                      architecture:
                        description: architecture chooses an image from an index.
                          The default is that of the node on which the importer runs.
                        maxLength: 32
                        pattern: ^[a-z0-9]+$
                        type: string
                      caBundle:
                        description: caBundle holds certificates in PEM form, which
                          are trusted beside the public authorities.
                        maxLength: 65536
                        type: string
                        x-kubernetes-validations:
                        - message: must be certificates in PEM form, and no key
                          rule: self.contains('-----BEGIN CERTIFICATE-----') && !self.contains('PRIVATE
                            KEY-----')
                      image:
                        description: 'image is a reference as in a pod: REGISTRY/REPOSITORY:TAG
                          or REGISTRY/REPOSITORY@DIGEST.'
                        maxLength: 1024
                        type: string
                        x-kubernetes-validations:
                        - message: must be an image reference, without a scheme
                          rule: self.matches('^[^[:space:]]+$') && !self.contains('://')
                      plainHTTP:
                        description: plainHTTP allows a registry without TLS, to which
                          credentials then go unencrypted.
                        type: boolean
                      secretName:
                        description: |-
                          secretName names a Secret of this namespace with the label paceline.io/image-source=true. It holds username
                          and password, or token, or for a registry .dockerconfigjson.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - image
                    type: object
                  upload:
                    description: upload is a file that `paceline image import` sends.
                      It needs spec.checksum.
                    properties:
                      bytes:
                        description: bytes is the length of the file.
                        format: int64
                        minimum: 1
                        type: integer
                      checksumGiven:
                        description: |-
                          checksumGiven means that spec.checksum came from the user, and was not computed from the file by the command. Only
                          then does it prove the file complete, so that a disk of an odd size is padded.
                        type: boolean
                    required:
                    - bytes
                    type: object
                  volume:
                    description: volume is a volume to commit.
                    properties:
                      claimName:
                        description: claimName names a PersistentVolumeClaim that
                          Paceline has provisioned. It need not be in use.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        type: string
                      podName:
                        description: podName names a pod with one volume of Paceline's,
                          such as a pod of a MultiDeployment.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        type: string
                      volumeHandle:
                        description: |-
                          volumeHandle is the ID of a claim's volume. It is reserved for the CSI driver, which keeps a DiskImage in the
                          operator's namespace for each snapshot and each clone.
                        maxLength: 128
                        minLength: 1
                        type: string
                    type: object
                    x-kubernetes-validations:
                    - message: exactly one of the fields in [claimName podName volumeHandle]
                        must be set
                      rule: (has(self.claimName)?1:0)+(has(self.podName)?1:0)+(has(self.volumeHandle)?1:0)
                        == 1
                type: object
                x-kubernetes-validations:
                - message: source is immutable
                  rule: self == oldSelf
                - message: exactly one of the fields in [http registry upload volume
                    adopt] must be set
                  rule: (has(self.http)?1:0)+(has(self.registry)?1:0)+(has(self.upload)?1:0)+(has(self.volume)?1:0)+(has(self.adopt)?1:0)
                    == 1
            required:
            - source
            type: object
            x-kubernetes-validations:
            - fieldPath: .checksum
              message: checksum is immutable
              rule: has(self.checksum) == has(oldSelf.checksum) && (!has(self.checksum)
                || self.checksum == oldSelf.checksum)
            - fieldPath: .checksum
              message: an upload needs a checksum
              rule: '!has(self.source.upload) || has(self.checksum)'
            - fieldPath: .member
              message: member is immutable
              rule: has(self.member) == has(oldSelf.member) && (!has(self.member)
                || self.member == oldSelf.member)
            - fieldPath: .member
              message: a volume has no members
              rule: '!has(self.source.volume) || !has(self.member)'
            - fieldPath: .source.adopt
              message: 'an adopted image has no member and no checksum: use source.adopt.digest'
              rule: '!has(self.source.adopt) || !has(self.member) && !has(self.checksum)'
          status:
            description: status describes the import and what is known of the image.
            properties:
              baselines:
                description: baselines lists the last eight boot times with prefetch
                  off and from cold, newest first.
                items:
                  description: Baseline is the boot time of a complete rollout with
                    prefetch off and from cold.
                  properties:
                    bootTime:
                      description: bootTime is that of the slowest pod.
                      type: string
                    digest:
                      description: digest is that of the image which was booted.
                      type: string
                    recordedAt:
                      description: recordedAt is when the operator recorded it.
                      format: date-time
                      type: string
                    replicas:
                      description: replicas is the number of pods that booted.
                      format: int32
                      type: integer
                    rollout:
                      description: rollout identifies the rollout that was measured.
                      type: string
                    template:
                      description: template is a hash of the MultiDeployment's namespace,
                        pod template and volume settings.
                      type: string
                  required:
                  - bootTime
                  - digest
                  - recordedAt
                  - replicas
                  - rollout
                  - template
                  type: object
                type: array
                x-kubernetes-list-type: atomic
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
              cut:
                description: cut is the moment of a volume that the image holds. What
                  is written after it is not in the image.
                properties:
                  at:
                    description: at is that moment, by the clock of the volume's node.
                    format: date-time
                    type: string
                  size:
                    anyOf:
                    - type: integer
                    - type: string
                    description: size is what the volume's was then.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                required:
                - at
                - size
                type: object
              digest:
                description: digest identifies the image's content. It is set once
                  every copy of every chunk is durable.
                type: string
              exporterImage:
                description: exporterImage is the container image from which `paceline
                  image export` runs its pod.
                type: string
              importedAt:
                description: importedAt is when the digest was set.
                format: date-time
                type: string
              objectStore:
                description: objectStore is present while the repository has a bucket.
                properties:
                  awaited:
                    description: awaited means that the image is new, and is not Ready
                      until the bucket has it.
                    type: boolean
                  id:
                    description: id is the repository's status.objectStore.id that
                      the condition InObjectStore is about.
                    type: string
                  searched:
                    description: searched means that a pool which was taken over has
                      no such image, so that it may be imported.
                    type: boolean
                required:
                - id
                type: object
              observedGeneration:
                description: observedGeneration is the generation of the spec that
                  the operator last acted on.
                format: int64
                type: integer
              origin:
                description: origin is the UID of the DiskImage that imported the
                  content, if this one was restored and has taken it over.
                type: string
              poolID:
                description: poolID is that of the pool which holds the chunks.
                type: string
              profiles:
                description: profiles lists up to 32 of the image's access profiles,
                  those with the most instances first.
                items:
                  description: Profile sums up an access profile.
                  properties:
                    chunks:
                      description: chunks counts the chunks that they read.
                      format: int64
                      type: integer
                    instances:
                      description: instances counts the boots that it has recorded.
                      format: int64
                      type: integer
                    name:
                      description: name is the profile's.
                      type: string
                    namespace:
                      description: namespace is that of the pods which feed and use
                        the profile.
                      type: string
                  required:
                  - chunks
                  - instances
                  - name
                  - namespace
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              progress:
                description: progress is the part of the image that has arrived, as
                  in "42%". It is absent while the size is unknown.
                type: string
              reset:
                description: reset is the last value of spec.reset that every node
                  of the repository has carried out.
                properties:
                  caches:
                    description: caches changes to empty every node's cache of the
                      image. The placed copies stay.
                    format: int64
                    minimum: 0
                    type: integer
                  profiles:
                    description: profiles changes to delete the image's access profiles.
                    format: int64
                    minimum: 0
                    type: integer
                type: object
              storedSize:
                anyOf:
                - type: integer
                - type: string
                description: storedSize is the size of one copy of the image's distinct
                  chunks, compressed.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              virtualSize:
                anyOf:
                - type: integer
                - type: string
                description: virtualSize is the size of the disk that a pod sees.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              warnings:
                description: warnings are the importer's doubts about a source that
                  it accepted.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: atomic
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
