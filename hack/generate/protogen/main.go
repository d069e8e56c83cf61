// Protogen compiles protocol buffer definitions without protoc, so that Go is
// the only toolchain a contributor needs.
//
//	protogen -plugin bin/protoc-gen-go -plugin bin/protoc-gen-go-grpc FILE.proto...
//
// Files and their imports are named relative to the working directory. Each
// plugin's output is written next to its source.
package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"

	"github.com/bufbuild/protocompile"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/pluginpb"
)

func main() {
	var plugins []string
	flag.Func("plugin", "`path` of a protoc plugin; may be repeated", func(path string) error {
		plugins = append(plugins, path)
		return nil
	})
	flag.Parse()
	if err := run(context.Background(), plugins, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "protogen:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, plugins, files []string) error {
	if len(plugins) == 0 || len(files) == 0 {
		return errors.New("need at least one -plugin and one file")
	}
	request, err := compile(ctx, files)
	if err != nil {
		return err
	}
	for _, plugin := range plugins {
		if err := generate(ctx, plugin, request); err != nil {
			return fmt.Errorf("%s: %w", plugin, err)
		}
	}
	return nil
}

// compile returns the encoded request that protoc would hand to a plugin.
func compile(ctx context.Context, files []string) ([]byte, error) {
	compiler := protocompile.Compiler{
		Resolver:       protocompile.WithStandardImports(&protocompile.SourceResolver{}),
		SourceInfoMode: protocompile.SourceInfoStandard, // carries comments into the generated code
	}
	compiled, err := compiler.Compile(ctx, files...)
	if err != nil {
		return nil, err
	}

	request := &pluginpb.CodeGeneratorRequest{FileToGenerate: files, Parameter: proto.String("paths=source_relative")}
	// Plugins expect each file once, after everything it imports.
	seen := map[string]bool{}
	var add func(protoreflect.FileDescriptor)
	add = func(file protoreflect.FileDescriptor) {
		if seen[file.Path()] {
			return
		}
		seen[file.Path()] = true
		for i := range file.Imports().Len() {
			add(file.Imports().Get(i))
		}
		request.ProtoFile = append(request.ProtoFile, protodesc.ToFileDescriptorProto(file))
	}
	for _, file := range compiled {
		add(file)
	}
	return proto.Marshal(request)
}

func generate(ctx context.Context, plugin string, request []byte) error {
	command := exec.CommandContext(ctx, plugin)
	command.Stdin = bytes.NewReader(request)
	command.Stderr = os.Stderr
	output, err := command.Output()
	if err != nil {
		return err
	}
	var response pluginpb.CodeGeneratorResponse
	if err := proto.Unmarshal(output, &response); err != nil {
		return err
	}
	if response.Error != nil {
		return errors.New(response.GetError())
	}
	for _, file := range response.File {
		if err := os.WriteFile(file.GetName(), []byte(file.GetContent()), 0o644); err != nil {
			return err
		}
	}
	return nil
}
