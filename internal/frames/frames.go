// Package frames reads the stack of a call that borrowed a connection.
package frames

import (
	"fmt"
	"path"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

const module = "github.com/connectionpool/connectionpool"

// A Stack is the calls that have led to the pool. It never changes.
type Stack struct {
	// CallSite names the first frame of the program's own code: not the pool's, the standard library's, or that of a
	// dependency such as an ORM. If all of the program's frames are in dependencies, it names the first of those.
	CallSite string
	// SQLMethod is the method by which the nearest call entered database/sql, such as "(*Conn).ExecContext", or "".
	SQLMethod string

	pcs        []uintptr
	hasOwnCode bool
}

// Deepest is the most frames that a Stack has.
const Deepest = 64

// Capture returns the stack above its caller's caller. It reads depth frames, and all of them only if the program's own
// code is not among those, since each frame costs time. It allocates only for a stack that it has not seen lately.
func Capture(depth int) *Stack {
	const skip = 3 // Callers, Capture and its caller
	var pcs [Deepest]uintptr
	stack := intern(pcs[:runtime.Callers(skip, pcs[:depth])])
	if stack.hasOwnCode || len(stack.pcs) < depth || depth == Deepest {
		return stack
	}
	return intern(pcs[:runtime.Callers(skip, pcs[:])])
}

// known holds recent stacks by their hashes. Each has two places, so that two stacks with one hash do not push each other out.
var known [2048][2]atomic.Pointer[Stack]

func intern(pcs []uintptr) *Stack {
	const oddMultiplier = 0x9E3779B97F4A7C15 // spreads each address over the high bits
	var hash uint64
	for _, pc := range pcs {
		hash = (hash + uint64(pc)) * oddMultiplier
	}
	places := &known[hash>>32%uint64(len(known))]
	for i := range places {
		if stack := places[i].Load(); stack != nil && slices.Equal(stack.pcs, pcs) {
			return stack
		}
	}
	stack := newStack(append([]uintptr(nil), pcs...))
	places[1].Store(places[0].Swap(stack))
	return stack
}

func newStack(pcs []uintptr) *Stack {
	s := &Stack{pcs: pcs}
	leftSQL := false
	for frame := range s.frames {
		if method, inSQL := strings.CutPrefix(frame.Function, "database/sql."); inSQL && !leftSQL {
			s.SQLMethod = method
		} else {
			leftSQL = s.SQLMethod != ""
		}
		if inPool(frame) || inStandardLibrary(frame) {
			continue
		}
		s.hasOwnCode = !inDependency(frame)
		if s.hasOwnCode || s.CallSite == "" {
			s.CallSite = fmt.Sprintf("%s (%s:%d)", path.Base(frame.Function), frame.File, frame.Line)
		}
		if s.hasOwnCode {
			break
		}
	}
	return s
}

// String lists every frame, as a panic does.
func (s *Stack) String() string {
	var text strings.Builder
	for frame := range s.frames {
		fmt.Fprintf(&text, "%s\n\t%s:%d\n", frame.Function, frame.File, frame.Line)
	}
	return text.String()
}

func (s *Stack) frames(yield func(runtime.Frame) bool) {
	frames := runtime.CallersFrames(s.pcs)
	for more := len(s.pcs) > 0; more; {
		var frame runtime.Frame
		if frame, more = frames.Next(); !yield(frame) {
			return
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
