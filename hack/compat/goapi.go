package main

import (
	"fmt"
	"go/types"
	"maps"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

// exposed lists the internal packages whose types other programs must handle, because exported signatures name them.
var exposed = []string{"internal/pki", "internal/pool"}

// compareGoAPI runs apidiff on each package that another module can use.
func compareGoAPI(releasedDir, currentDir string) (compared int, breaks []string, _ error) {
	released, err := loadPackages(releasedDir)
	if err != nil {
		return 0, nil, err
	}
	current, err := loadPackages(currentDir)
	if err != nil {
		return 0, nil, err
	}
	for _, path := range slices.Sorted(maps.Keys(released)) {
		if current[path] == nil {
			breaks = append(breaks, path+": the package is gone")
			continue
		}
		for _, change := range apidiff.Changes(released[path], current[path]).Changes {
			if !change.Compatible {
				breaks = append(breaks, path+": "+change.Message)
			}
		}
	}
	return len(released), breaks, nil
}

// loadPackages returns the types of a module's usable packages, by their path within it.
func loadPackages(dir string) (map[string]*types.Package, error) {
	listed, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedModule | packages.NeedFiles}, "./...")
	if err != nil {
		return nil, fmt.Errorf("listing the packages in %s: %w", dir, err)
	}
	var wanted []string
	within := map[string]string{}
	for _, p := range listed {
		if p.Module == nil {
			return nil, fmt.Errorf("%s is not a Go module", dir)
		}
		path := strings.TrimPrefix(p.PkgPath, p.Module.Path+"/")
		importable := p.Name != "main" && len(p.GoFiles) > 0 && !slices.Contains(strings.Split(path, "/"), "internal")
		if importable || slices.Contains(exposed, path) {
			wanted, within[p.PkgPath] = append(wanted, p.PkgPath), path
		}
	}
	if len(wanted) == 0 {
		return nil, nil
	}

	loaded, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedTypes}, wanted...)
	if err != nil {
		return nil, fmt.Errorf("loading the packages in %s: %w", dir, err)
	}
	found := map[string]*types.Package{}
	for _, p := range loaded {
		if len(p.Errors) > 0 {
			return nil, fmt.Errorf("loading %s in %s: %w", p.PkgPath, dir, p.Errors[0])
		}
		found[within[p.PkgPath]] = p.Types
	}
	return found, nil
}
