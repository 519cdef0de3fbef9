package frames_test

import (
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool/internal/frames"
	"github.com/connectionpool/connectionpool/internal/list"
)

func TestCallSiteSkipsThePoolTheStandardLibraryAndDependencies(t *testing.T) {
	var numbers list.List[int]
	numbers.PushBack(new(list.Link[int]))
	stack := make([]uintptr, 32)
	assert.Condition(t, func() bool {
		return strings.ContainsFunc("x", func(rune) bool {
			numbers.All(func(*int) bool {
				stack = stack[:runtime.Callers(1, stack)]
				return true
			})
			return true
		})
	})
	assert.Regexp(t, `(?s)list\.go.*strings\.go.*testify`, frames.Format(stack))
	for i := range len(stack) - 2 { // the last two are the test runner's
		assert.Regexp(t, `^frames_test\.TestCallSite.*frames_test\.go:\d+\)$`, frames.CallSite(stack[i:]))
	}
	assert.Empty(t, frames.CallSite(nil))
}
