package connectionpool

import "github.com/connectionpool/connectionpool/internal/backend"

// A defaultLimit decides when the default of Config.MaxPerDetails begins to apply: once a second tenant has called.
//
// A migration often has a login of its own, and a job a group of its own. So calls are told
// apart by less than their tenants' whole names, and a lone tenant keeps the whole cap.
type defaultLimit struct {
	settled bool // it applies already, or never will

	called   bool
	database string           // of the first call
	first    *tenantName[any] // of the first call that was neither a migration nor a listener, or nil
}

// noteCall has the default limit apply if t is the second tenant to call.
func (t *tenant) noteCall(purpose backend.Purpose) {
	m := t.manager
	l := &m.defaultLimit
	if l.settled {
		return
	}
	database, isQuery := t.name.details().Database, !purpose.KeepsSession()
	if !l.called {
		l.called, l.database = true, database
	}
	if l.first == nil && isQuery {
		l.first = new(t.name)
	}
	if l.database != database || isQuery && (l.first.key != t.name.key || l.first.target != t.name.target) {
		*l = defaultLimit{settled: true}
		m.policy.ApplyDefaultLimit()
		m.reviewWaitingTenants()
	}
}

// reviewWaitingTenants follows a change in the limit on each tenant.
func (m *manager) reviewWaitingTenants() {
	for t := range m.tenants.All {
		if t.pending()+t.minimum > 0 {
			t.markChanged()
		}
	}
}
