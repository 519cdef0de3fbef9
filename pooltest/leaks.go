package pooltest

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
)

// A leak is something that a test has left open.
type leak struct {
	what     string // such as "a transaction"
	callSite string // the function and the line that opened it
}

// leaks counts them, so that a line in a loop is reported once.
type leaks struct {
	mu    sync.Mutex
	count map[leak]int
}

func (l *leaks) add(found leak) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.count == nil {
		l.count = make(map[leak]int)
	}
	l.count[found]++
}

func (l *leaks) report(test testing.TB) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, found := range slices.SortedFunc(maps.Keys(l.count), func(a, b leak) int { return cmp.Compare(a.callSite, b.callSite) }) {
		times := ""
		if n := l.count[found]; n > 1 {
			times = fmt.Sprintf(", %d times", n)
		}
		test.Errorf("pooltest: the test has left %s open, from %s%s", found.what, found.callSite, times)
	}
}
