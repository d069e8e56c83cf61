package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"sigs.k8s.io/yaml"
)

// definition is the part of a CustomResourceDefinition that users' manifests and scripts depend on.
type definition struct {
	Spec struct {
		Group, Scope string
		Names        struct {
			Kind, Plural string
			ShortNames   []string
		}
		Versions []struct {
			Name         string
			Served       bool
			Subresources map[string]json.RawMessage
			Schema       struct{ OpenAPIV3Schema *schema }
		}
	}
}

type schema struct {
	Type, Format, Pattern       string
	Default                     json.RawMessage
	Enum                        []json.RawMessage
	Required                    []string
	Minimum, MinLength          *float64
	MinItems, MinProperties     *float64
	Maximum, MaxLength          *float64
	MaxItems, MaxProperties     *float64
	Properties                  map[string]*schema
	Items, AdditionalProperties *schema
	ListType                    string `json:"x-kubernetes-list-type"`
	KeepsUnknown                bool   `json:"x-kubernetes-preserve-unknown-fields"`
	Rules                       []rule `json:"x-kubernetes-validations"`
	// others holds the keywords that no field above stands for, so that a change to one is a break until it is understood.
	others map[string]json.RawMessage
}

func (s *schema) UnmarshalJSON(text []byte) error {
	type fields schema
	if err := errors.Join(json.Unmarshal(text, (*fields)(s)), json.Unmarshal(text, &s.others)); err != nil {
		return err
	}
	maps.DeleteFunc(s.others, func(keyword string, _ json.RawMessage) bool {
		return keyword == "description" || slices.ContainsFunc(reflect.VisibleFields(reflect.TypeFor[schema]()), func(f reflect.StructField) bool {
			return strings.EqualFold(f.Name, keyword) || f.Tag.Get("json") == keyword
		})
	})
	return nil
}

type rule struct{ Rule string }

// reviewedRules are the rules added since the release that accept all that it accepted. No program can tell that.
var reviewedRules = map[string][]string{
	"paceline.io/v1alpha1 DiskImage.spec": {
		// These hold for any object without the new field member.
		`has(self.member) == has(oldSelf.member) && (!has(self.member) || self.member == oldSelf.member)`,
		`!has(self.source.volume) || !has(self.member)`,
		// This holds for any object without the new field source.adopt.
		`!has(self.source.adopt) || !has(self.member) && !has(self.checksum)`,
	},
	"paceline.io/v1alpha1 DiskImage.spec.source": {
		// This is the released rule for any object without the new field adopt.
		`(has(self.http)?1:0)+(has(self.registry)?1:0)+(has(self.upload)?1:0)+(has(self.volume)?1:0)+(has(self.adopt)?1:0) == 1`,
	},
	"paceline.io/v1alpha1 DiskImage.spec.source.volume": {
		// This is the released rule for any object without the new field volumeHandle.
		`(has(self.claimName)?1:0)+(has(self.podName)?1:0)+(has(self.volumeHandle)?1:0) == 1`,
	},
	"paceline.io/v1alpha1 MultiDeployment": {
		// This holds for any object without the new field virtualMachineTemplate.
		`!has(self.spec.virtualMachineTemplate) || size(self.metadata.name) <= 56`,
	},
	"paceline.io/v1alpha1 MultiDeployment.spec": {
		// template was required, and the fields virtualMachineTemplate, volume.size and volume.accessMode are new.
		`has(self.template) || has(self.virtualMachineTemplate)`,
		`!has(self.template) || !has(self.virtualMachineTemplate)`,
		`has(self.virtualMachineTemplate) == has(oldSelf.virtualMachineTemplate)`,
		`!has(self.virtualMachineTemplate) || self.volume.mode in ['File', 'Block']`,
		`!has(self.volume.size) && !has(self.volume.accessMode) || has(self.virtualMachineTemplate) || self.volume.mode == 'Block'`,
	},
	"paceline.io/v1alpha1 MultiDeployment.spec.volume": {
		// This holds for any object without the new field accessMode.
		`!has(self.accessMode) || self.accessMode != 'ReadWriteMany' || self.mode == 'Block'`,
	},
	"paceline.io/v1alpha1 DiskImage.spec.checksum": {
		// This takes the place of a rule that accepted only sha256:HEX and sha512:HEX, and matches both.
		`self.matches(r'(?i)^\s*(https?://[^/?#]|\\?((sha2?-?256([\s:=]+|\s*\(.*\)\s*=\s*))?[0-9a-f]{64}|(sha2?-?512([\s:=]+|\s*\(.*\)\s*=\s*))?[0-9a-f]{128})(\s|$))')`,
	},
}

// compareResources requires that each released resource still accepts what it did, and gives it the same meaning.
func compareResources(releasedDir, currentDir string) (compared int, breaks []string, _ error) {
	released, err := readResources(releasedDir)
	if err != nil {
		return 0, nil, err
	}
	current, err := readResources(currentDir)
	if err != nil {
		return 0, nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(released)) {
		was, is := released[name], current[name]
		for _, trait := range was.traits {
			if is.schema != nil && !slices.Contains(is.traits, trait) {
				breaks = append(breaks, fmt.Sprintf("%s: no longer has %s", name, trait))
			}
		}
		breaks = append(breaks, compareSchemas(name, was.schema, is.schema)...)
	}
	return len(released), breaks, nil
}

// resource is one served version of a kind.
type resource struct {
	traits []string // its scope, other names and subresources
	schema *schema
}

func readResources(dir string) (map[string]resource, error) {
	paths, err := filepath.Glob(filepath.Join(dir, "*.yaml"))
	if err != nil {
		return nil, err
	}
	resources := map[string]resource{}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		var d definition
		if err := yaml.Unmarshal(text, &d); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		for _, v := range d.Spec.Versions {
			r := resource{traits: []string{"the scope " + d.Spec.Scope}, schema: v.Schema.OpenAPIV3Schema}
			for _, name := range append(d.Spec.Names.ShortNames, d.Spec.Names.Plural) {
				r.traits = append(r.traits, "the name "+name)
			}
			for _, name := range slices.Sorted(maps.Keys(v.Subresources)) {
				r.traits = append(r.traits, "the subresource "+name+" as "+string(v.Subresources[name]))
			}
			if v.Served {
				resources[d.Spec.Group+"/"+v.Name+" "+d.Spec.Names.Kind] = r
			}
		}
	}
	return resources, nil
}

func compareSchemas(path string, was, is *schema) (breaks []string) {
	if was == nil {
		return nil
	}
	if is == nil {
		return []string{path + ": is gone"}
	}
	for _, change := range narrowings(was, is, reviewedRules[path]) {
		breaks = append(breaks, path+": "+change)
	}
	for _, name := range slices.Sorted(maps.Keys(was.Properties)) {
		breaks = append(breaks, compareSchemas(path+"."+name, was.Properties[name], is.Properties[name])...)
	}
	return slices.Concat(breaks, compareSchemas(path+"[]", was.Items, is.Items), compareSchemas(path+".*", was.AdditionalProperties, is.AdditionalProperties))
}

// narrowings says in which ways one value's schema refuses or changes what it used to accept.
func narrowings(was, is *schema, reviewed []string) (changes []string) {
	note := func(broken bool, format, detail string) {
		if broken {
			changes = append(changes, fmt.Sprintf(format, detail))
		}
	}
	note(is.Type != was.Type, "has the new type %q", is.Type)
	note(is.Format != was.Format && is.Format != "", "has the new format %q", is.Format)
	note(is.Pattern != was.Pattern && is.Pattern != "", "has the new pattern %q", is.Pattern)
	note(is.ListType != was.ListType, "has the new list type %q", is.ListType)
	note(!bytes.Equal(is.Default, was.Default), "has the new default [%s]", string(is.Default))
	note(was.KeepsUnknown && !is.KeepsUnknown, "drops %s", "unknown fields")
	others := maps.Collect(maps.All(was.others))
	maps.Copy(others, is.others)
	for _, keyword := range slices.Sorted(maps.Keys(others)) {
		note(!bytes.Equal(was.others[keyword], is.others[keyword]), "has a different %s", keyword)
	}
	note(was.KeepsUnknown && len(is.Properties) > len(was.Properties), "gives a type to %s", "a field that could hold anything")
	note(len(was.Enum) == 0 && len(is.Enum) > 0, "has become %s", "an enumeration")
	for _, value := range was.Enum {
		kept := slices.ContainsFunc(is.Enum, func(other json.RawMessage) bool { return bytes.Equal(other, value) })
		note(len(is.Enum) > 0 && !kept, "no longer accepts %s", string(value))
	}
	for _, name := range is.Required {
		note(!slices.Contains(was.Required, name), "now requires %s", name)
	}
	for _, r := range is.Rules {
		note(!slices.Contains(was.Rules, r) && !slices.Contains(reviewed, r.Rule), "has a new rule, which reviewedRules does not list: %s", r.Rule)
	}
	for _, bound := range []struct {
		name    string
		was, is *float64
		upper   bool
	}{
		{"minimum", was.Minimum, is.Minimum, false}, {"maximum", was.Maximum, is.Maximum, true},
		{"minLength", was.MinLength, is.MinLength, false}, {"maxLength", was.MaxLength, is.MaxLength, true},
		{"minItems", was.MinItems, is.MinItems, false}, {"maxItems", was.MaxItems, is.MaxItems, true},
		{"minProperties", was.MinProperties, is.MinProperties, false}, {"maxProperties", was.MaxProperties, is.MaxProperties, true},
	} {
		tighter := bound.is != nil && (bound.was == nil || *bound.is != *bound.was && (*bound.is < *bound.was) == bound.upper)
		note(tighter, "has a tighter %s", bound.name)
	}
	return changes
}
