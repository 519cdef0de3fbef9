// Package export arranges a pool's figures for the metrics packages, so that
// they agree on labels.
package export

import (
	"strings"

	"github.com/connectionpool/connectionpool"
)

// Refusals returns the counts by cause.
func Refusals(r connectionpool.RefusalCounts) map[string]int64 {
	return map[string]int64{
		"timeout": r.Timeout, "exhausted": r.Exhausted, "overloaded": r.Overloaded,
		"dial_failed": r.DialFailed, "canceled": r.Canceled, "pool_closed": r.PoolClosed, "suspended": r.Suspended,
	}
}

// Closes returns the counts by reason.
func Closes(c connectionpool.CloseCounts) map[string]int64 {
	return map[string]int64{
		"evicted": c.Evicted, "idle_timeout": c.IdleTimeout, "lifetime": c.Lifetime, "broken": c.Broken,
		"discarded": c.Discarded, "hold_timeout": c.HoldTimeout, "drained": c.Drained, "resized": c.Resized,
		"pool_closed": c.PoolClosed,
	}
}

// Label makes name valid UTF-8, without which an exporter fails as a whole.
func Label(name string) string { return strings.ToValidUTF8(name, "\uFFFD") }
