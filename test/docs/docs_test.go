// Package docs_test keeps the manual's links, its list of pages and its map of the code true.
package docs_test

import (
	"io/fs"
	"maps"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

var (
	repository = os.DirFS("../..")

	codeBlock  = regexp.MustCompile("(?ms)^```.*?^```")
	codeSpan   = regexp.MustCompile("`[^`\n]*`")
	link       = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading    = regexp.MustCompile(`(?m)^#+ +(.*)$`)
	notInSlug  = regexp.MustCompile(`[^\pL\pN _-]`)
	packageRow = regexp.MustCompile("(?m)^\\| `([a-z0-9/]+)` \\| [A-Z]")
)

// filesIn lists the files with a suffix, but for built ones and the data of tests.
func filesIn(t *testing.T, files fs.FS, suffix string) (names []string) {
	err := fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case entry.IsDir() && (slices.Contains([]string{".git", "bin", "dist"}, name) || entry.Name() == "testdata"):
			return fs.SkipDir
		case strings.HasSuffix(name, suffix):
			names = append(names, name)
		}
		return err
	})
	if err != nil || len(names) == 0 {
		t.Fatalf("found no %s files: %v", suffix, err)
	}
	return names
}

// prose returns a page without its blocks of code.
func prose(t *testing.T, files fs.FS, page string) string {
	text, err := fs.ReadFile(files, page)
	if err != nil {
		t.Fatal(err)
	}
	return codeBlock.ReplaceAllString(string(text), "")
}

// anchors names a page's headings as GitHub does.
func anchors(text string) (names []string) {
	for _, match := range heading.FindAllStringSubmatch(text, -1) {
		names = append(names, strings.ReplaceAll(notInSlug.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-"))
	}
	return names
}

// links returns what a page links to within the repository, each as a path and an anchor.
func links(t *testing.T, files fs.FS, page string) (targets [][2]string) {
	for _, match := range link.FindAllStringSubmatch(codeSpan.ReplaceAllString(prose(t, files, page), ""), -1) {
		file, anchor, _ := strings.Cut(match[1], "#")
		switch {
		case file == "":
			targets = append(targets, [2]string{page, anchor})
		case !strings.Contains(file, "://"):
			targets = append(targets, [2]string{path.Join(path.Dir(page), file), anchor})
		}
	}
	return targets
}

func brokenLinks(t *testing.T, files fs.FS) (broken []string) {
	for _, page := range filesIn(t, files, ".md") {
		for _, target := range links(t, files, page) {
			file, anchor := target[0], target[1]
			_, err := fs.Stat(files, file)
			if err != nil || anchor != "" && !slices.Contains(anchors(prose(t, files, file)), anchor) {
				broken = append(broken, page+" → "+strings.TrimSuffix(file+"#"+anchor, "#"))
			}
		}
	}
	return broken
}

func TestLinksLeadSomewhere(t *testing.T) {
	for _, broken := range brokenLinks(t, repository) {
		t.Error(broken)
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	got := brokenLinks(t, fstest.MapFS{
		"README.md": {Data: []byte("# Start\n[a](docs/a.md#mode-file) [b](docs/b.md) [c](#start) [d](docs/a.md#comment) [e](https://example.com/e)")},
		"docs/a.md": {Data: []byte("## Mode `File`\n[up](../README.md#end)\n```sh\n# comment\n[x](y)\n```\n")},
	})
	if want := []string{"README.md → docs/b.md", "README.md → docs/a.md#comment", "docs/a.md → README.md#end"}; !slices.Equal(got, want) {
		t.Errorf("found %q, want %q", got, want)
	}
}

func TestReadmeListsEveryPage(t *testing.T) {
	listed := links(t, repository, "README.md")
	for _, page := range filesIn(t, repository, ".md") {
		if strings.HasPrefix(page, "docs/") && !slices.Contains(listed, [2]string{page, ""}) {
			t.Errorf("the README does not list %s", page)
		}
	}
}

// The linter only refuses what it is told to, so a folder that it has not heard of would be in no layer.
func TestLinterKnowsEachLayer(t *testing.T) {
	folders, err := fs.ReadDir(repository, "internal")
	if err != nil {
		t.Fatal(err)
	}
	rules := prose(t, repository, ".golangci.yml")
	for _, folder := range folders {
		if !strings.Contains(rules, "**/internal/"+folder.Name()+"/**") && !strings.Contains(rules, "paceline/internal/"+folder.Name()+"}") {
			t.Errorf(".golangci.yml has no layer for internal/%s", folder.Name())
		}
	}
}

func TestMapOfTheCodeHasEachPackageOnce(t *testing.T) {
	rows := map[string]int{}
	for _, file := range filesIn(t, repository, ".go") {
		rows[path.Dir(file)] = 0
	}
	for _, match := range packageRow.FindAllStringSubmatch(prose(t, repository, "docs/code.md"), -1) {
		if _, exists := rows[match[1]]; !exists {
			t.Errorf("there is no package %s", match[1])
		}
		rows[match[1]]++
	}
	for _, dir := range slices.Sorted(maps.Keys(rows)) {
		if rows[dir] != 1 {
			t.Errorf("docs/code.md has %d rows for %s", rows[dir], dir)
		}
	}
}
