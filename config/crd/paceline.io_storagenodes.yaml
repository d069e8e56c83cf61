---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: storagenodes.paceline.io
spec:
  group: paceline.io
  names:
    categories:
    - paceline
    kind: StorageNode
    listKind: StorageNodeList
    plural: storagenodes
    singular: storagenode
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.repository
      name: Repository
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .status.epochReached
      name: Reached
      type: integer
    - jsonPath: .status.capacity
      name: Capacity
      type: string
    - jsonPath: .status.used
      name: Used
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.role
      name: Role
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="SafeToRemove")].status
      name: Removable
      priority: 1
      type: string
    - jsonPath: .spec.capacity
      name: Override
      priority: 1
      type: string
    - jsonPath: .status.address
      name: Address
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: StorageNode is the agent of the Node of the same name. The agent
          creates it and reports through its status.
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
            description: spec is the administrator's say in the node's placement.
              It may be empty.
            properties:
              capacity:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  capacity takes the place of the size of the node's disk: it weighs the node in placement, and bounds all that
                  its agent keeps in the data folder.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be from 1Mi to 1Pi; set drain to place nothing on
                    the node
                  rule: '!quantity(string(self)).isLessThan(quantity(''1Mi'')) &&
                    !quantity(string(self)).isGreaterThan(quantity(''1Pi''))'
              drain:
                description: |-
                  drain takes the node out of the placement, unless no node would be left. It hands over its copies and goes on
                  running pods. The condition SafeToRemove says when it has neither copies nor volumes.
                type: boolean
            type: object
          status:
            description: |-
              status is written by the agent, except for repository, role, certificate, awaySince, lost, conditions and
              observedGeneration.
            properties:
              address:
                description: address is the host and port of the agent's peer service.
                maxLength: 300
                type: string
              awaySince:
                description: awaySince is when the operator found that the node has
                  no agent pod that is Ready.
                format: date-time
                type: string
              barringTaint:
                description: barringTaint is the taint for which a lost node does
                  not return to its repository. The agent then reports nothing else.
                type: string
              brokenPods:
                description: brokenPods lists the UIDs of the pods whose mounts ended
                  with an earlier mounter. The operator deletes them.
                items:
                  description: |-
                    UID is a type that holds unique ID values, including UUIDs.  Because we
                    don't ONLY use UUIDs, this is an alias to string.  Being a type captures
                    intent and helps make sure that UIDs and names do not get conflated.
                  type: string
                type: array
                x-kubernetes-list-type: atomic
              capacity:
                anyOf:
                - type: integer
                - type: string
                description: capacity is the size of the file system that holds the
                  data folder, rounded down to 1Mi.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              certificate:
                description: certificate is the repository's answer to certificateRequest,
                  in PEM.
                type: string
              certificateRequest:
                description: certificateRequest asks for a certificate for the agent's
                  key, in PEM.
                maxLength: 8192
                type: string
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
                description: epoch is that of the placement which the agent works
                  from.
                format: int64
                type: integer
              epochReached:
                description: epochReached is the last epoch for which the node held
                  every copy placed on it.
                format: int64
                type: integer
              error:
                description: error says why the agent cannot take up the state of
                  its repository.
                type: string
              imports:
                description: imports lists the images that the agent is receiving,
                  or has received and not yet seen in a DiskImage's status.
                items:
                  description: NodeImport is an agent's account of an import.
                  properties:
                    digest:
                      description: digest is set once every copy of every chunk is
                        durable.
                      type: string
                    doneBytes:
                      description: doneBytes of the image have arrived.
                      format: int64
                      type: integer
                    imageUID:
                      description: imageUID is the DiskImage's, as the importer's
                        certificate gives it.
                      type: string
                    storedBytes:
                      description: storedBytes is the size of one copy of the image's
                        distinct chunks.
                      format: int64
                      type: integer
                    virtualBytes:
                      description: virtualBytes is the size of the image, once that
                        is known.
                      format: int64
                      type: integer
                  required:
                  - imageUID
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              layout:
                description: layout is the agent's placement, while its repository's
                  status.layoutWantedFrom names the node.
                type: string
              legacyMounter:
                description: |-
                  legacyMounter says whether a mounter that cannot be replaced under running pods still has one of the node's volumes.
                  The operator removes that mounter once it is Unused. It is absent while the agent cannot tell.
                enum:
                - InUse
                - Unused
                type: string
              losses:
                description: losses lists the images of which the node needs a chunk
                  that no node has.
                items:
                  description: NodeLoss counts the chunks of an image that a node
                    needs and no node has.
                  properties:
                    chunks:
                      description: chunks counts a lost page of the manifest as one,
                        whatever it lists.
                      format: int64
                      type: integer
                    digest:
                      description: digest is the image's.
                      type: string
                  required:
                  - chunks
                  - digest
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              lost:
                description: lost means that the agent has been away for longer than
                  the repository's rebalance.lostAfter.
                type: boolean
              objectStore:
                description: objectStore is present while the agent's pool has a bucket.
                properties:
                  contents:
                    description: contents is set by the one agent that lists the bucket.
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
                    description: error is the cause if the agent's requests keep failing.
                    type: string
                  id:
                    description: id is a hash of the URL and the endpoint that the
                      rest is about.
                    type: string
                  notFound:
                    description: notFound lists the UIDs of up to 32 new DiskImages
                      for which that agent has searched a pool that was taken over
                      in vain.
                    items:
                      description: |-
                        UID is a type that holds unique ID values, including UUIDs.  Because we
                        don't ONLY use UUIDs, this is an alias to string.  Being a type captures
                        intent and helps make sure that UIDs and names do not get conflated.
                      type: string
                    type: array
                    x-kubernetes-list-type: atomic
                  secretVersion:
                    description: |-
                      secretVersion identifies the revision of the Secret whose credentials the operator has given the agent. It does not
                      depend on them.
                    type: string
                  unclaimed:
                    description: unclaimed counts the images without a DiskImage.
                    properties:
                      complete:
                        description: complete counts those that it has put or found
                          in the bucket.
                        format: int64
                        type: integer
                      known:
                        description: known counts all of them.
                        format: int64
                        type: integer
                      pending:
                        description: pending counts those that it has yet to put there.
                        format: int64
                        type: integer
                    type: object
                  uploads:
                    description: uploads lists up to 32 images of which the agent
                      knows more than their DiskImages say.
                    items:
                      description: NodeUpload says how far an image is in the bucket.
                      properties:
                        complete:
                          description: complete means that the bucket alone has all
                            of the image.
                          type: boolean
                        error:
                          description: error is the cause if the last attempt failed.
                          type: string
                        imageUID:
                          description: imageUID is the DiskImage's.
                          type: string
                        lost:
                          description: lost means that the agent has found some of
                            it missing after its DiskImage said that the bucket has
                            it.
                          type: boolean
                        percent:
                          description: percent of the image's chunks are there.
                          format: int32
                          type: integer
                      required:
                      - imageUID
                      type: object
                    type: array
                    x-kubernetes-list-type: atomic
                required:
                - id
                type: object
              observedGeneration:
                description: observedGeneration is the generation of the spec that
                  the operator last acted on.
                format: int64
                type: integer
              poolID:
                description: poolID is that of the pool whose state the agent has
                  taken up.
                type: string
              profiles:
                description: profiles lists the access profiles of which the node
                  keeps a copy.
                items:
                  description: NodeProfile is a node's copy of an access profile.
                  properties:
                    chunks:
                      description: chunks counts the chunks that they read.
                      format: int64
                      type: integer
                    digest:
                      description: digest is that of the image which the profile describes.
                      type: string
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
                  - digest
                  - instances
                  - name
                  - namespace
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              rebalance:
                description: rebalance counts the copies that the node has yet to
                  fetch and to drop.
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
              repository:
                description: repository is the ImageRepository that the node belongs
                  to.
                type: string
              resets:
                description: resets lists the last reset that the agent has carried
                  out for each image that has had one.
                items:
                  description: NodeReset is the last reset of an image that an agent
                    has carried out.
                  properties:
                    caches:
                      description: caches changes to empty every node's cache of the
                        image. The placed copies stay.
                      format: int64
                      minimum: 0
                      type: integer
                    imageUID:
                      description: imageUID is the DiskImage's.
                      type: string
                    profiles:
                      description: profiles changes to delete the image's access profiles.
                      format: int64
                      minimum: 0
                      type: integer
                  required:
                  - imageUID
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              role:
                description: role is Compute once the repository's storageNodeSelector
                  leaves the node out and it has no copies, and otherwise Storage.
                enum:
                - Storage
                - Compute
                type: string
              storeID:
                description: storeID is the random identity of the data folder. A
                  wiped disk gets a new one.
                type: string
              troubles:
                description: troubles lists the background work that keeps failing.
                items:
                  description: NodeTrouble is a piece of an agent's background work
                    that keeps failing.
                  properties:
                    error:
                      description: error is the cause of a recent failure.
                      type: string
                    task:
                      description: task says what the agent is trying to do.
                      type: string
                  required:
                  - error
                  - task
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              unclaimedImages:
                description: unclaimedImages lists up to 32 images that the agent
                  remembers and that no DiskImage refers to.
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
              used:
                anyOf:
                - type: integer
                - type: string
                description: used is the space that the node's copies take, rounded
                  up to 1Mi.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              volumes:
                description: volumes lists the volumes on the node.
                items:
                  description: NodeVolume is a volume on a node.
                  properties:
                    boot:
                      description: boot is set once the pod has booted. It stays absent
                        if the agent restarted before then.
                      properties:
                        avoided:
                          description: avoided is the waiting that prefetch hits saved,
                            at the fetch latency seen.
                          type: string
                        began:
                          description: began is when the boot began, by the agent's
                            clock.
                          format: date-time
                          type: string
                        duration:
                          description: duration is the length of the boot, by the
                            agent's clock.
                          type: string
                        endedBy:
                          description: |-
                            endedBy is GuestAgent, Quiet or TimeLimit for a boot that was timed from its guest's first read. It is absent for
                            one that ran from the publishing of the volume until the pod was Ready.
                          enum:
                          - Ready
                          - GuestAgent
                          - Quiet
                          - TimeLimit
                          - Mixed
                          type: string
                        hits:
                          description: hits counts the chunks that were there, or
                            on their way, because they had been prefetched.
                          format: int64
                          type: integer
                        local:
                          description: 'local counts the chunks found on the node:
                            placed there, or cached by another pod.'
                          format: int64
                          type: integer
                        onDemand:
                          description: onDemand counts the chunks fetched from another
                            node while the pod waited.
                          format: int64
                          type: integer
                        prefetched:
                          description: prefetched counts the chunks fetched in the
                            background, read or not.
                          format: int64
                          type: integer
                        timeline:
                          description: timeline says when the chunks were first read.
                          properties:
                            hits:
                              description: hits had been prefetched.
                              items:
                                format: int32
                                type: integer
                              maxItems: 20
                              type: array
                              x-kubernetes-list-type: atomic
                            local:
                              description: local were on the node.
                              items:
                                format: int32
                                type: integer
                              maxItems: 20
                              type: array
                              x-kubernetes-list-type: atomic
                            onDemand:
                              description: onDemand were fetched from a peer while
                                the pod waited.
                              items:
                                format: int32
                                type: integer
                              maxItems: 20
                              type: array
                              x-kubernetes-list-type: atomic
                          type: object
                        unaided:
                          description: unaided is how long the boot would have taken
                            had it led its fleet with prefetch off.
                          type: string
                        warm:
                          description: warm counts those of the local chunks that
                            were cached before this rollout.
                          format: int64
                          type: integer
                      required:
                      - avoided
                      - duration
                      - hits
                      - local
                      - onDemand
                      - prefetched
                      - warm
                      type: object
                    damage:
                      description: damage names the ranges of the volume that are
                        known to be damaged. Reads of them fail until they are written
                        again.
                      type: string
                    digest:
                      description: digest is that of the volume's image. An agent
                        of the first release leaves it out.
                      type: string
                    error:
                      description: error says why the volume could not be opened.
                      type: string
                    home:
                      description: |-
                        home names the node that has what a movable claim's volume wrote, unless this one does. This node then only forwards
                        its reads and writes, or is receiving it.
                      type: string
                    id:
                      description: id names the volume on its node.
                      type: string
                    image:
                      description: image is the namespace and name of the volume's
                        DiskImage, as in "default/debian". A blank volume has none.
                      type: string
                    moving:
                      description: moving describes a move that is under way or held
                        up.
                      type: string
                    podUID:
                      description: podUID is that of the pod which uses the volume.
                      type: string
                    published:
                      description: published says that a pod on this node uses a movable
                        claim's volume.
                      type: boolean
                    rollout:
                      description: rollout is shared by the volumes of pods that start
                        together.
                      type: string
                    size:
                      anyOf:
                      - type: integer
                      - type: string
                      description: size is the volume's present size.
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                  required:
                  - id
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              withdrawnImages:
                description: withdrawnImages lists the UIDs of deleted DiskImages
                  of which the node has no volume but those in volumes, and makes
                  no more.
                items:
                  description: |-
                    UID is a type that holds unique ID values, including UUIDs.  Because we
                    don't ONLY use UUIDs, this is an alias to string.  Being a type captures
                    intent and helps make sure that UIDs and names do not get conflated.
                  type: string
                type: array
                x-kubernetes-list-type: atomic
              writes:
                description: writes is what the write cache has done since the agent
                  started. It may be a minute old, or a second for each node.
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
    served: true
    storage: true
    subresources:
      status: {}
