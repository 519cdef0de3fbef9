package connectionpool_test

import (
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

// Code in the docs is an excerpt of a Go file, which the tests compile.
func TestCodeInTheDocsIsCompiled(t *testing.T) {
	var compiled strings.Builder
	for _, code := range files(t, ".go") {
		compiled.WriteString(squeeze(code))
	}
	blocks := 0
	for name, page := range files(t, ".md") {
		for _, block := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(page, -1) {
			blocks++
			assert.True(t, strings.Contains(compiled.String(), squeeze(block[1])), "%s: in no Go file:\n%s", name, block[1])
		}
	}
	assert.Positive(t, blocks)
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	for name, page := range files(t, ".md") {
		for _, link := range regexp.MustCompile(`\]\(([^)#:]+)(#[^)]*)?\)`).FindAllStringSubmatch(page, -1) {
			_, err := os.Stat(path.Join(path.Dir(name), link[1]))
			assert.NoError(t, err, name)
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
