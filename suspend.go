package connectionpool

// isUnder reports whether t's database is among names, or the database that it shares.
func (t *tenant) isUnder(names map[string]int) bool {
	shared := t.placement.SharedDatabase
	return names[t.details.Database] > 0 || shared != "" && names[shared] > 0
}

func (m *manager) suspend(w *watch, database string) {
	m.suspended[database]++
	if !m.startWatch(w) {
		return
	}
	only := map[string]int{database: 1}
	for t := range m.tenants.All {
		if t.isUnder(only) {
			t.suspended = true
			t.refuseQueue(refusedSuspended)
			m.watches.failMinimum(t, ErrSuspended)
		}
	}
	m.drainThose(w, func(t *tenant) bool { return t.isUnder(only) })
}

func (m *manager) resume(database string) {
	m.suspended[database]--
	if m.suspended[database] == 0 {
		delete(m.suspended, database)
	}
	for t := range m.tenants.All {
		if t.suspended {
			t.suspended = t.isUnder(m.suspended)
			t.markChanged()
		}
	}
}
