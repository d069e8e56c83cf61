apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: paceline
spec:
  groups:
    - name: paceline
      rules:
        - alert: PacelineReadsFailing
          expr: increase(paceline_failed_fetches_total[10m]) > 0
          labels: {severity: critical}
          annotations:
            summary: "Guests on {{ $labels.node }} got I/O errors, because no copy of a chunk was in reach."
        - alert: PacelineChunksLost
          expr: paceline_store_lost_chunks > 0
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: "{{ $labels.node }} needs chunks that no node has. See the DiskImages whose condition Intact is false."
        - alert: PacelineVolumeDamaged
          expr: paceline_damaged_volumes > 0
          for: 1m
          labels: {severity: critical}
          annotations:
            summary: "A volume on {{ $labels.node }} cannot be opened, or has damaged ranges. Its StorageNode says more."
        - alert: PacelineOutOfRoom
          expr: paceline_room_bytes == 0 and paceline_volumes > 0
          for: 1m
          labels: {severity: critical}
          annotations:
            summary: "Writes on {{ $labels.node }} are refused for lack of room."
        - alert: PacelineRoomRunningOut
          expr: predict_linear(paceline_room_bytes[1h], 4 * 3600) < 0 and paceline_room_bytes > 0
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: "At this rate, {{ $labels.node }} refuses writes within four hours."
        - alert: PacelineAgentDown
          expr: up{job="paceline-agent"} == 0
          for: 3m
          labels: {severity: critical}
          annotations:
            summary: "The agent of {{ $labels.node }} does not answer, and the I/O of its guests waits."
        - alert: PacelineOperatorDown
          expr: absent(up{job="paceline-operator"} == 1)
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: "No operator is running. Volumes work, and nothing new is imported, claimed or placed."
        - alert: PacelineAgentDegraded
          expr: paceline_troubles > 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: "Background work on {{ $labels.node }} keeps failing. See the condition Degraded of its StorageNode."
        - alert: PacelineCopiesMissing
          expr: paceline_store_missing_copies > 0 and delta(paceline_store_missing_copies[30m]) >= 0
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: "{{ $labels.node }} lacks copies, and is not catching up."
        - alert: PacelineObjectStoreFailing
          expr: paceline_repository_object_store_failing > 0
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "The bucket of ImageRepository {{ $labels.repository }} fails, so no new image becomes Ready. See its condition Degraded, or run paceline doctor."
        - alert: PacelineImageNotInObjectStore
          expr: paceline_repository_object_store_pending_seconds > 3600
          labels: {severity: warning}
          annotations:
            summary: "An image of ImageRepository {{ $labels.repository }} has been on its nodes alone for an hour. See the DiskImages whose condition InObjectStore is false."
        - alert: PacelineDiskCorrupting
          expr: increase(paceline_store_damaged_copies_total[1h]) > 0
          labels: {severity: warning}
          annotations:
            summary: "Copies on {{ $labels.node }} were found damaged, and are replaced. Check its disk."
