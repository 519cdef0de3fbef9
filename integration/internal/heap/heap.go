// Package heap measures memory for the benchmark and the soak.
package heap

import "runtime"

// Live returns the bytes that are still reachable.
func Live() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // the first only demotes what is in a sync.Pool
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}
