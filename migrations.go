package connectionpool

import "slices"

// A prepared statement keeps the types that its columns had. After a migration the server may accept
// it all the same, and store 19 for 19.99. So sessions forget their statements whenever one may have run.
// Each of these events takes a look at every slot, which costs far less than the dial that goes with it.

// followMigration follows a loan of WithDB's, for the other sessions of its database.
func (m *manager) followMigration(migrated *slot) {
	names := migrated.databaseNames()
	isMigrated := func(name string) bool { return name != "" && slices.Contains(names[:], name) }
	for s := range m.slots.All {
		switch others := s.databaseNames(); {
		case s == migrated, !slices.ContainsFunc(others[:], isMigrated):
		case s.sqlConn == nil:
			s.dialedInMigration = true
		default:
			s.sqlConn.NoteMigration()
		}
	}
}

// databaseNames returns the tenant's name for the database of s, the name under which that is shared, and the server's. Any may be empty.
func (s *slot) databaseNames() [3]string {
	name := &s.tenant.name
	return [...]string{name.details().Database, name.location.SharedDatabase, s.info().Limit.Database}
}

// forgetSharedStatements follows a pause or a drain. Those close their tenant's own sessions, but a shared
// session that has moved on to another tenant may still have its statements.
func (m *manager) forgetSharedStatements() {
	for s := range m.slots.All {
		if s.tenant.sharedDB != nil && s.sqlConn != nil {
			s.sqlConn.NoteMigration()
		}
	}
}
