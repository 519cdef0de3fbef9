package connectionpool

import (
	"hash/maphash"

	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/lend"
)

// An address says which tenant a call is for. It is worked out on the caller's goroutine.
type address[K comparable] struct {
	key          K
	share        Share
	placement    lend.Placement
	migration    bool // the call comes from WithDB
	passesPauses bool
	// resumes is how many pauses had ended before the address was worked out. After one more,
	// the tenant may have moved. It is ignored unless checksResumes is set.
	resumes       uint64
	checksResumes bool
}

// A tenantName is what tells tenants apart. Calls share a queue and connections only if
// all of it is equal.
type tenantName[K comparable] struct {
	key       K
	group     string
	placement lend.Placement
}

// A tenantIndex is the map from names to tenants, and so to their idle connections. It is the
// one part of the manager's state that knows the key's type.
type tenantIndex[K comparable] map[tenantName[K]]*tenant

var hashSeed = maphash.MakeSeed()

// find returns the tenant at a, which it makes if there is none. It runs on the manager's goroutine.
func (index tenantIndex[K]) find(m *manager, a *address[K]) *tenant {
	if a.passesPauses && m.paused.any() && m.paused.cover(a.identity()) {
		a.placement.Migration = true
	}
	t := index[tenantName[K]{a.key, a.share.Group, a.placement}]
	if t == nil {
		t = index.add(m, a)
	}
	t.account.SetShare(fair.Share{Weight: a.share.Weight, Max: a.share.Max})
	return t
}

func (index tenantIndex[K]) add(m *manager, a *address[K]) *tenant {
	name := tenantName[K]{a.key, a.share.Group, a.placement}
	t := m.newTenant(a.identity(), maphash.Comparable(hashSeed, name), m.groupNamed(name.group))
	t.removeFromIndex = func() { delete(index, name) }
	index[name] = t
	return t
}

func (a *address[K]) identity() identity {
	id := identity{key: a.key, placement: a.placement}
	id.details, _ = id.key.(Details)
	return id
}

// An identity is who a tenant is. It never changes, so any goroutine may read a copy.
type identity struct {
	key       any     // of the ConnectionManager's type K
	details   Details // the same, if K is Details; else zero
	placement lend.Placement
}

func (id identity) listens() bool { return id.placement.Use == lend.Listening }
