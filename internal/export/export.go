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

// A Tenant names a series.
type Tenant struct{ User, Database string }

// Others stands for the tenants past the limit.
var Others = Tenant{"(other)", "(other)"}

// Usage is what a tenant has of the pool just now.
type Usage struct{ Open, InUse, Idle, Pending int }

// Top returns the usage of the limit busiest tenants, and the rest as [Others].
// Details that differ only in their password count as one. With no limit it
// returns nothing.
func Top(pool *connectionpool.ConnectionPool, limit int) map[Tenant]Usage {
	if limit <= 0 {
		return nil
	}
	top := make(map[Tenant]Usage)
	for _, d := range pool.StatsByDetails() {
		if d.Open+d.Pending == 0 {
			continue // a failed login, which anyone could use to make series
		}
		tenant := Tenant{Label(d.User), Label(d.Database)}
		if _, known := top[tenant]; !known && len(top) >= limit {
			tenant = Others
		}
		u := top[tenant]
		top[tenant] = Usage{u.Open + d.Open, u.InUse + d.InUse, u.Idle + d.Idle, u.Pending + d.Pending}
	}
	return top
}

// Label makes name valid UTF-8, without which an exporter fails as a whole.
func Label(name string) string { return strings.ToValidUTF8(name, "\uFFFD") }
