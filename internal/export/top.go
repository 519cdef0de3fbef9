package export

import (
	"cmp"
	"maps"
	"slices"

	"github.com/connectionpool/connectionpool"
)

// A Tenant names a series.
type Tenant struct{ User, Database string }

// other stands for those past the limit.
const other = "(other)"

// leastGroups is how many groups have a series of their own even if no tenant has.
const leastGroups = 20

// Usage is what a tenant or a group has of the pool just now.
type Usage struct{ Open, InUse, Idle, Pending int }

func (u Usage) plus(v Usage) Usage {
	return Usage{u.Open + v.Open, u.InUse + v.InUse, u.Idle + v.Idle, u.Pending + v.Pending}
}

// Top returns the usage of the limit tenants that matter most, and of at least as
// many groups. Details that differ only in their password or group are one tenant.
func Top(pool *connectionpool.ConnectionPool, limit int) (map[Tenant]Usage, map[string]Usage) {
	tenants, groups := make(map[Tenant]Usage), make(map[string]Usage)
	for _, d := range pool.StatsByDetails() {
		u := Usage{d.Open, d.InUse, d.Idle, d.Pending}
		if u.Open+u.Pending == 0 {
			continue // a failed login, which anyone could use to make series
		}
		if t := (Tenant{Label(d.User), Label(d.Database)}); limit > 0 {
			tenants[t] = tenants[t].plus(u)
		}
		if g := Label(d.Group); g != "" {
			groups[g] = groups[g].plus(u)
		}
	}
	byName := func(a, b Tenant) int { return cmp.Or(cmp.Compare(a.Database, b.Database), cmp.Compare(a.User, b.User)) }
	return trim(tenants, limit, Tenant{other, other}, byName), trim(groups, max(limit, leastGroups), other, cmp.Compare)
}

// trim keeps limit names, and sums the rest. It takes by turns who holds most and who
// waits most, so that many waiters cannot hide the holder that they wait for.
func trim[Name comparable](all map[Name]Usage, limit int, rest Name, byName func(a, b Name) int) map[Name]Usage {
	rank := func(by func(Usage) int) []Name {
		return slices.SortedFunc(maps.Keys(all), func(a, b Name) int {
			u, v := all[a], all[b]
			return cmp.Or(by(v)-by(u), (v.Open-v.Idle+v.Pending)-(u.Open-u.Idle+u.Pending), v.Open-u.Open, byName(a, b))
		})
	}
	holders, waiters := rank(func(u Usage) int { return u.Open - u.Idle }), rank(func(u Usage) int { return u.Pending })
	top := make(map[Name]Usage)
	var others Usage
	for i := range holders {
		for _, name := range [...]Name{holders[i], waiters[i]} {
			if u, left := all[name]; left && len(top) < limit {
				top[name] = u
			} else {
				others = others.plus(u)
			}
			delete(all, name)
		}
	}
	if others != (Usage{}) {
		top[rest] = top[rest].plus(others)
	}
	return top
}
