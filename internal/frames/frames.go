// Package frames reads the stack of a call that borrowed a connection.
package frames

import (
	"fmt"
	"path"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
)

const module = "github.com/connectionpool/connectionpool"

// Format lists every frame, as a panic does.
func Format(stack []uintptr) string {
	var text strings.Builder
	for frame := range all(stack) {
		fmt.Fprintf(&text, "%s\n\t%s:%d\n", frame.Function, frame.File, frame.Line)
	}
	return text.String()
}

// CallSite names the first frame of the program's own code: not the pool's, the
// standard library's, or that of a dependency such as an ORM. If all of the
// program's frames are in dependencies, it names the first of those.
func CallSite(stack []uintptr) (site string) {
	for frame := range all(stack) {
		if inPool(frame) || inStandardLibrary(frame) {
			continue
		}
		name := fmt.Sprintf("%s (%s:%d)", path.Base(frame.Function), frame.File, frame.Line)
		if !inDependency(frame) {
			return name
		}
		if site == "" {
			site = name
		}
	}
	return site
}

func all(stack []uintptr) func(func(runtime.Frame) bool) {
	return func(yield func(runtime.Frame) bool) {
		frames := runtime.CallersFrames(stack)
		for more := len(stack) > 0; more; {
			var frame runtime.Frame
			if frame, more = frames.Next(); !yield(frame) {
				return
			}
		}
	}
}

func within(function, pkg string) bool {
	rest, ok := strings.CutPrefix(function, pkg)
	return ok && (strings.HasPrefix(rest, ".") || strings.HasPrefix(rest, "/"))
}

func inPool(frame runtime.Frame) bool {
	return within(frame.Function, module) && !within(frame.Function, module+"/examples") && !strings.HasSuffix(frame.File, "_test.go")
}

// Only the standard library's paths have no dot in their first part, and perhaps the program's own.
func inStandardLibrary(frame runtime.Frame) bool {
	first, _, nested := strings.Cut(frame.Function, "/")
	if nested && strings.Contains(first, ".") {
		return false
	}
	return !inProgram(frame)
}

func inDependency(frame runtime.Frame) bool {
	for _, dep := range build().Deps {
		if dep.Path != module && within(frame.Function, dep.Path) {
			return true
		}
	}
	// A test binary lists no dependencies, but their files are in folders that name a version.
	return strings.Contains(frame.File, "@v") && !inProgram(frame)
}

func inProgram(frame runtime.Frame) bool {
	return within(frame.Function, "main") || within(frame.Function, build().Main.Path)
}

var build = sync.OnceValue(func() *debug.BuildInfo {
	if info, ok := debug.ReadBuildInfo(); ok {
		return info
	}
	return new(debug.BuildInfo)
})
