package connectionpool

import (
	"context"
	"hash/maphash"

	"github.com/connectionpool/connectionpool/internal/fair"
)

// A Share says what part of the pool a call may have. The cap is shared by weight
// among groups, and tenants that are in no group. Either is called a party here. The tenants
// of a group share equally. What one does not use, others may.
type Share struct {
	// Group makes one party of all calls that name it. The same [Details] in two
	// groups are two tenants, each with its own queue, connections and limits.
	Group string
	// Weight is the party's part when there is too little. Below 1 means 1.
	Weight int
	// Max is the most slots that the party may have. Below 1 means no limit.
	Max int
}

// SetShares has share give the [Share] of every later call, and nil removes it.
//
// share runs on the caller's goroutine with the caller's context, so it must be
// quick and safe for concurrent use. The latest Weight and Max of a party apply
// to all of its calls. Nothing is stored for a party that has left.
func (p *ConnectionPool) SetShares(share func(ctx context.Context, d Details) Share) {
	if share == nil {
		p.share.Store(nil)
	} else {
		p.share.Store(&share)
	}
}

// A group is the manager's record of the tenants that have one Share.Group.
type group struct {
	manager *manager
	name    string
	account *fair.Account
	idle    lru // its tenants take from each other when the group can get no more
	tenants int
}

// groupNamed returns a group, which it makes if need be. It is nil for the empty name.
func (m *manager) groupNamed(name string) *group {
	g := m.groups[name]
	if g == nil && name != "" {
		g = &group{manager: m, name: name, account: m.policy.OpenGroup(maphash.String(hashSeed, name))}
		g.idle.init(groupLevel, g.account.Line(), &m.changedGroups)
		m.groups[name] = g
	}
	return g
}

func (g *group) removeTenant() {
	g.tenants--
	if g.tenants == 0 {
		m := g.manager
		m.clock.Clear(&g.idle.retry)
		m.policy.Close(g.account)
		delete(m.groups, g.name)
	}
}

// trimToMax closes idle connections of t's party, if its Max has been lowered below what it has.
func (t *tenant) trimToMax() {
	for t.account.OverMax() {
		s := firstIdle(&t.idle)
		if t.group != nil {
			s = t.group.idle.ofLeastRecentTenant()
		}
		if s == nil {
			return
		}
		s.close(closedResized, nil)
	}
}
