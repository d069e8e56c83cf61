# One static binary, the stock CSI sidecars, and what imports need: CA certificates, qemu-img for VMDK, VDI, VHD and VHDX,
# and xz and bzip2, which are faster than the built-in decoders but not required.

# BUILDER_IMAGE supplies Go and the certificates. A builder that already holds the programs is not asked to compile:
# that is how the image is built where no module or Go image can be fetched.
ARG BUILDER_IMAGE=golang:1.26
# BASE_IMAGE is Debian, or any image that has qemu-img already.
ARG BASE_IMAGE=debian:13-slim

FROM ${BUILDER_IMAGE} AS build
WORKDIR /src
COPY hack/sidecars sidecars
RUN for name in provisioner resizer snapshotter; do test -e /csi-$name || \
      CGO_ENABLED=0 go build -C sidecars -trimpath -ldflags "-s -w" -o /csi-$name $(go list -C sidecars tool | grep /csi-$name$) || exit; done
COPY go.mod go.sum ./
RUN test -e /paceline || go mod download
COPY . .
ARG VERSION=dev
RUN test -e /paceline || CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=${VERSION}" -o /paceline ./cmd/paceline

FROM ${BASE_IMAGE}
RUN command -v qemu-img || { apt-get update && apt-get install -y --no-install-recommends qemu-utils xz-utils bzip2 && rm -rf /var/lib/apt/lists; }
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /paceline /csi-provisioner /csi-resizer /csi-snapshotter /usr/local/bin/
ENV PATH=/usr/local/bin:/usr/bin:/bin
USER 65532:65532
ENTRYPOINT ["paceline"]
