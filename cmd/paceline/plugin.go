package main

import (
	"path/filepath"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// asPlugin fits the program to the name that it was called by. kubectl runs kubectl-paceline for `kubectl paceline`, and
// kubectl_complete-paceline to complete its arguments.
func asPlugin(root *cobra.Command, args []string) {
	switch filepath.Base(args[0]) {
	case "kubectl-paceline":
		root.Annotations = map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl paceline"}
	case "kubectl_complete-paceline":
		root.SetArgs(append([]string{cobra.ShellCompRequestCmd}, args[1:]...))
	}
}

func completeWords(cmd *cobra.Command, flag string, words ...string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)))
}

// completeFirst completes a command's first argument with names, and leaves the others to the shell.
func completeFirst(names func(*cobra.Command) []string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveDefault
		}
		return names(cmd), cobra.ShellCompDirectiveNoFileComp
	}
}

// completeObjects completes with the names of a cluster's objects. One that is out of reach has none.
func completeObjects(g *globals, list client.ObjectList) cobra.CompletionFunc {
	return completeFirst(func(cmd *cobra.Command) (names []string) {
		if cluster, err := g.cluster.Connect(); err == nil && cluster.List(cmd.Context(), list, client.InNamespace(cluster.Namespace)) == nil {
			_ = meta.EachListItem(list, func(item runtime.Object) error {
				names = append(names, item.(client.Object).GetName())
				return nil
			})
		}
		return names
	})
}
