# `make help` lists the targets. docs/contributing.md says what each needs.

SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.DEFAULT_GOAL := help
.DELETE_ON_ERROR:
MAKEFLAGS += --no-print-directory

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
IMAGE ?= paceline:dev
# What `make test` tests, and extra flags for every `go test`, such as -run or -v.
PACKAGES ?= ./...
TESTFLAGS ?=
# offline or stock: see hack/cluster.
export CLUSTER ?= offline
export PACELINE_DEBIAN ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/paceline/debian
export CGO_ENABLED := 0

# The first release, which later versions are compared with and upgraded from.
RELEASED := 34d906bfe3c4fc925ccbf7c8a4cfa3416e8eb615

MODULES := . hack/compat hack/generate hack/helm hack/kind hack/kubevirt hack/lint hack/plots hack/sidecars
SCRIPTS = $(shell grep -rlx '.!/usr/bin/env bash' .ci hack)

.PHONY: help build demo image dist
help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  %-12s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build bin/paceline
	go build -ldflags '-s -w -X main.version=$(VERSION)' -o bin/paceline ./cmd/paceline

demo: build ## Boot a fleet three times on local agents; needs only Go
	bin/paceline demo

image: ## Build the container image, named by IMAGE
	docker build --build-arg VERSION='$(VERSION)' -t '$(IMAGE)' .

dist: bin/helm ## Write the programs, install.yaml and the chart to dist/, for the image named by IMAGE
	hack/dist '$(VERSION)' '$(IMAGE)'

.PHONY: test test-boot test-kernel test-cluster e2e cluster debian-image
# The race detector needs cgo, and so a C compiler, on Linux. CI never does without it.
test: RACE = $(if $(or $(CI),$(shell command -v "$$(go env CC)")),-race)
test: bin/helm bin/sidecars/crd bin/kubevirt-crds.yaml ## Run the unit and integration tests, with the race detector and a real API server
	$(if $(RACE),,@echo 'no C compiler: testing without the race detector')
	assets=$$(hack/kind/programs etcd kube-apiserver kubectl); \
	KUBEBUILDER_ASSETS=$$assets CGO_ENABLED=$(if $(RACE),1,0) hack/report-skipped go test $(RACE) -timeout 20m $(TESTFLAGS) $(PACKAGES)

e2e: test-boot ## Run test-boot, then test-cluster on a new kind cluster; needs root
	trap 'hack/cluster down' EXIT; $(MAKE) cluster; $(MAKE) test-cluster

test-boot: debian-image ## Boot Debian in QEMU from volumes of local agents, and migrate it with libvirt; needs root
	go test -tags e2e -count 1 -v -timeout 20m -p 1 $(TESTFLAGS) ./test/boot ./test/migration

test-kernel: ## Run the mounter's tests on Debian 12's kernel, in QEMU
	hack/test-kernel '$(PACELINE_DEBIAN)-kernel' $(TESTFLAGS)

cluster: ## Create the kind cluster and leave it running; `hack/cluster down` deletes it
	hack/cluster up

test-cluster: debian-image build bin/helm bin/sidecars/crd bin/kubevirt-crds.yaml ## Load the current code into the running cluster and test it there
	hack/cluster load
	go test -tags e2e -count 1 -v -timeout 90m -exec '"$(CURDIR)/hack/cluster" run' $(TESTFLAGS) ./test/e2e

debian-image:
	hack/debian-image '$(PACELINE_DEBIAN)'

.PHONY: bench-cache
bench-cache: ## Compare the node cache's policies; TRACES names the folder of the third-party traces
	go run ./agent/internal/evict/replay -traces "$$TRACES"
	go test -run '^$$' -bench . ./agent/internal/evict

# Which parts `make bench` runs, and how often. docs/benchmarks.md describes them.
BENCH ?= fleet,volume,working-set,write,memory,open,move,import
RUNS ?= 5
COPY_RUNS ?= $(RUNS)
BENCHFLAGS ?=

.PHONY: bench
bench: build debian-image ## Benchmark real processes beside QEMU and nbdkit; needs root
	trace='$(PACELINE_DEBIAN)/boot.csv'; [[ $$trace -nt '$(PACELINE_DEBIAN)/recipe' ]] || \
		{ go run ./hack/record -debian '$(PACELINE_DEBIAN)' -workload boot -o "$$trace.tmp"; mv "$$trace.tmp" "$$trace"; }
	go build -o bin/bench ./test/bench
	@bin/bench -paceline bin/paceline -debian '$(PACELINE_DEBIAN)' -parts '$(BENCH)' -runs '$(RUNS)' -copy-runs '$(COPY_RUNS)' $(BENCHFLAGS)

.PHONY: soak bench-scale
soak: ## Run eight agents through faults for 30 minutes, half of them with a bucket; needs root
	go test -count 1 -v -timeout 0 ./test/faults -for 30m -faults 360 -seed '$(SEED)'

bench-scale: build ## Measure the operator with 1,000 nodes and 1,000 pods on a real API server
	assets=$$(hack/kind/programs etcd kube-apiserver); KUBEBUILDER_ASSETS=$$assets go run ./test/scale

.PHONY: lint verify compat generate generate-api generate-docs generate-manifests generate-proto
lint: bin/golangci-lint ## Run go vet, golangci-lint and shellcheck
	go vet -tags e2e ./...
	bin/golangci-lint run ./...
	for tool in hack/compat hack/generate hack/plots; do \
		(cd $$tool && go vet ./... && ../../bin/golangci-lint run --config ../../.golangci.yml ./...); \
	done
	$(if $(or $(CI),$(shell command -v shellcheck)),shellcheck $(SCRIPTS),@echo 'no shellcheck: scripts not checked')

verify: ## Fail if a generated file, go.mod or go.sum is stale
	hack/unchanged-by $(MAKE) generate
	for module in $(MODULES); do go mod tidy -C $$module -diff; done

compat: build bin/released/paceline ## Fail if the Go API, a command or a resource breaks what the release promised
	go test -C hack/compat ./...
	go build -C hack/compat -o ../../bin/compat .
	bin/compat -released-source bin/released/source -released-program bin/released/paceline

generate: generate-manifests generate-proto generate-docs ## Regenerate CRDs, RBAC, manifests, Go code and docs/commands.md

generate-docs:
	go test -count 1 ./cmd/paceline -run TestCommandReferenceIsCurrent -update

generate-api: bin/controller-gen
	bin/controller-gen object crd:generateEmbeddedObjectMeta=true rbac:roleName=paceline-operator \
		paths=./api/... paths=./controllers/... output:crd:dir=config/crd output:rbac:dir=config/rbac

generate-manifests: generate-api bin/helm
	hack/manifests

generate-proto: bin/protogen bin/protoc-gen-go bin/protoc-gen-go-grpc
	bin/protogen -plugin bin/protoc-gen-go -plugin bin/protoc-gen-go-grpc internal/rpc/wire/*.proto

# Tools are pinned in modules of their own, so that their dependencies never move the product's.
bin/controller-gen: hack/generate/go.mod
	go build -C hack/generate -o ../../$@ sigs.k8s.io/controller-tools/cmd/controller-gen
# The stock CSI sidecars and snapshot controller, with the snapshot CRDs of their module.
bin/sidecars/crd: hack/sidecars/go.mod
	rm -rf $(@D); go build -C hack/sidecars -ldflags '-s -w' -o ../../$(@D)/ tool
	module=$$(go list -C hack/sidecars -m -f '{{.Dir}}' github.com/kubernetes-csi/external-snapshotter/client/v8); \
	install -D -m 644 -t $@ "$$module"/config/crd/snapshot.storage.k8s.io_*.yaml
bin/helm: hack/helm/go.mod
	go build -C hack/helm -ldflags '-s -w' -o ../../$@ tool
bin/kubevirt-crds.yaml: hack/kubevirt/go.mod hack/kubevirt/crds bin/controller-gen
	hack/kubevirt/crds >$@
bin/protoc-gen-go: hack/generate/go.mod
	go build -C hack/generate -o ../../$@ google.golang.org/protobuf/cmd/protoc-gen-go
bin/protoc-gen-go-grpc: hack/generate/go.mod
	go build -C hack/generate -o ../../$@ google.golang.org/grpc/cmd/protoc-gen-go-grpc
bin/protogen: hack/generate/go.mod hack/generate/protogen/main.go
	go build -C hack/generate -o ../../$@ ./protogen
bin/golangci-lint: hack/lint/go.mod
	go build -C hack/lint -o ../../$@ github.com/golangci/golangci-lint/v2/cmd/golangci-lint

# The release's source and program. A shallow clone fetches its commit first.
bin/released/paceline: Makefile
	git cat-file -e $(RELEASED) 2>/dev/null || git fetch --no-tags origin $(RELEASED)
	rm -rf $(@D); mkdir -p $(@D)/source; git archive $(RELEASED) | tar -x -C $(@D)/source
	go build -C $(@D)/source -buildvcs=false -ldflags '-s -w -X main.version=released' -o ../paceline ./cmd/paceline

.PHONY: bench-fleet bench-plots
NODES ?= 120
SEED ?= 1
bench-fleet: bin/fleet.test ## Boot a simulated fleet in virtual time: TRACE=FILE NODES=120 SEED=1
	@bin/fleet.test -test.timeout 0 -trace "$${TRACE:-}" -nodes '$(NODES)' -seeds '$(SEED)' $(FLEETFLAGS)

bench-plots: bin/fleet.test ## Redraw the plots of docs/performance.md from the simulated fleet
	bin/fleet.test -test.timeout 0 -nodes 1,2,4,8,16,32,64,120 -seeds 1,2,3,4,5 -timeline >bin/fleet.jsonl
	go run -C hack/plots . '$(CURDIR)/docs' <bin/fleet.jsonl

.PHONY: bin/fleet.test
bin/fleet.test:
	@go test -c -o $@ ./test/fleet
