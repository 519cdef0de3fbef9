package frames_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool/internal/frames"
	"github.com/connectionpool/connectionpool/internal/list"
)

func TestCallSiteSkipsThePoolTheStandardLibraryAndDependencies(t *testing.T) {
	var numbers list.List[int]
	numbers.PushBack(new(list.Link[int]))
	for _, depth := range []int{1, 3, frames.Deepest} {
		var stack *frames.Stack
		assert.Condition(t, func() bool {
			return strings.ContainsFunc("x", func(rune) bool {
				numbers.All(func(*int) bool {
					stack = frames.Capture(depth)
					return true
				})
				return true
			})
		})
		assert.Regexp(t, `^frames_test\.TestCallSite.*frames_test\.go:\d+\)$`, stack.CallSite)
		if depth != 3 { // which has reached this file
			assert.Regexp(t, `(?s)^[^\n]*\n[^\n]*list\.go.*strings\.go.*testify`, stack.String())
		}
	}
}

func TestAStackIsMadeOnce(t *testing.T) {
	capture := func() *frames.Stack { return frames.Capture(1) }
	var stacks [2]*frames.Stack
	for i := range stacks {
		stacks[i] = capture()
	}
	assert.Same(t, stacks[0], stacks[1])
	assert.NotEqual(t, stacks[0].CallSite, capture().CallSite)
}
