# `make help` lists the targets. docs/contributing.md says what each needs.

SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.DEFAULT_GOAL := help
.DELETE_ON_ERROR:

export CGO_ENABLED := 0

.PHONY: generate generate-api generate-proto
generate: generate-api generate-proto ## Regenerate CRDs, RBAC, deep copies and protobuf code

generate-api: bin/controller-gen
	bin/controller-gen object crd:generateEmbeddedObjectMeta=true rbac:roleName=paceline-operator \
		paths=./api/... paths=./controllers/... output:crd:dir=config/crd output:rbac:dir=config/rbac

generate-proto: bin/protogen bin/protoc-gen-go bin/protoc-gen-go-grpc
	bin/protogen -plugin bin/protoc-gen-go -plugin bin/protoc-gen-go-grpc internal/wire/*.proto

bin/controller-gen: hack/generate/go.mod
	go build -C hack/generate -o ../../$@ sigs.k8s.io/controller-tools/cmd/controller-gen
bin/protoc-gen-go: hack/generate/go.mod
	go build -C hack/generate -o ../../$@ google.golang.org/protobuf/cmd/protoc-gen-go
bin/protoc-gen-go-grpc: hack/generate/go.mod
	go build -C hack/generate -o ../../$@ google.golang.org/grpc/cmd/protoc-gen-go-grpc
bin/protogen: hack/generate/go.mod hack/generate/protogen/main.go
	go build -C hack/generate -o ../../$@ ./protogen
