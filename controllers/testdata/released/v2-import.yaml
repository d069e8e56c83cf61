apiVersion: paceline.io/v1alpha1
kind: DiskImage
metadata: {name: member}
spec:
  source: {http: {url: "https://images.example.com/appliance.ova"}}
  member: disks/system disk.vmdk
  checksum: https://images.example.com/SHA256SUMS
---
apiVersion: paceline.io/v1alpha1
kind: DiskImage
metadata: {name: checksum-given}
spec:
  source: {upload: {bytes: 1048577, checksumGiven: true}}
  checksum: " AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA "
---
apiVersion: paceline.io/v1alpha1
kind: DiskImage
metadata: {name: checksum-line}
spec:
  source: {http: {url: "https://images.example.com/disk.img"}}
  checksum: AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA *disk.img
---
apiVersion: paceline.io/v1alpha1
kind: DiskImage
metadata: {name: checksum-tagged}
spec:
  source: {http: {url: "https://images.example.com/disk.img"}}
  checksum: SHA256 (disk.img) = AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA
