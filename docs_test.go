package connectionpool_test

import (
	"cmp"
	"go/build"
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// files returns the text of the project's files whose name ends in suffix.
func files(t *testing.T, suffix string) map[string]string {
	texts := make(map[string]string)
	require.NoError(t, fs.WalkDir(os.DirFS("."), ".", func(name string, _ fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(name, suffix) {
			var text []byte
			text, err = os.ReadFile(name)
			texts[name] = string(text)
		}
		return err
	}))
	return texts
}

func squeeze(code string) string { return strings.Join(strings.Fields(code), " ") }

var goBlock = regexp.MustCompile("(?s)```go\n(.*?)```")

// Code in the docs is an excerpt of a Go file, which the tests compile.
func TestCodeInTheDocsIsCompiled(t *testing.T) {
	var compiled strings.Builder
	for _, code := range files(t, ".go") {
		compiled.WriteString(squeeze(code))
	}
	blocks := 0
	for name, page := range files(t, ".md") {
		for _, block := range goBlock.FindAllStringSubmatch(page, -1) {
			blocks++
			assert.True(t, strings.Contains(compiled.String(), squeeze(block[1])), "%s: in no Go file:\n%s", name, block[1])
		}
	}
	assert.Positive(t, blocks)
}

// anchorsOf returns the names that links give to the headings of a page.
func anchorsOf(page string) (anchors []string) {
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(page, -1) {
		words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		anchors = append(anchors, strings.ReplaceAll(words, " ", "-"))
	}
	return anchors
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	pages := files(t, ".md")
	for name, page := range pages {
		for _, link := range regexp.MustCompile(`\]\(([^)#:]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(goBlock.ReplaceAllString(page, ""), -1) {
			file := path.Join(path.Dir(name), cmp.Or(link[1], path.Base(name)))
			_, err := os.Stat(file)
			assert.NoError(t, err, name)
			if heading := link[2]; heading != "" {
				assert.Contains(t, anchorsOf(pages[file]), heading, "%s links to %s", name, file)
			}
		}
	}
}

func TestRootPackageNeedsOnlyTheStandardLibrary(t *testing.T) {
	for dirs := []string{"."}; len(dirs) > 0; dirs = dirs[1:] {
		pkg, err := build.ImportDir(dirs[0], 0)
		require.NoError(t, err)
		for _, imported := range pkg.Imports {
			if dir, ours := strings.CutPrefix(imported, "github.com/connectionpool/connectionpool/"); ours {
				dirs = append(dirs, dir)
			} else {
				assert.NotContains(t, strings.Split(imported, "/")[0], ".", "%s imports %s", dirs[0], imported)
			}
		}
	}
}

func TestThePackageDocOpensWithTheQuickstart(t *testing.T) {
	code := files(t, ".go")
	_, program, _ := strings.Cut(code["examples/quickstart/main.go"], "\n")
	assert.Contains(t, squeeze(regexp.MustCompile(`(?m)^//`).ReplaceAllString(code["doc.go"], "")), squeeze(program))
}

func TestTheFirstPagesNeedNeitherScopesNorFleets(t *testing.T) {
	pages := files(t, ".md")
	for _, name := range []string{"README.md", "docs/guide.md"} {
		require.NotEmpty(t, pages[name])
		assert.NotRegexp(t, "(?i)scope|fleet", pages[name], name)
	}
}
