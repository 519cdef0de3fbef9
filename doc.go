// Package connectionpool shares one hard cap on database connections among any
// number of logins and databases, over any database/sql driver.
//
// A [ConnectionPool] takes the login and the database with each call, and
// returns the ordinary types of database/sql:
//
//	rows, err := pool.Query(ctx, auth, "acme", "SELECT id FROM orders")
//
// It opens connections through a [Dialer]. The packages postgres, mysql and
// sqlite each provide one, and [DriverDialer] makes one from any registered
// driver.
//
// [ConnectionPool.DBFunc] gives one *sql.DB for all tenants instead. When tenants want more
// than the cap, they share it fairly.
//
// Behind the pool stands a [ConnectionManager]: one goroutine that decides who
// gets which connection. It knows nothing of SQL, and can pool anything that
// has a Close method.
//
// # Glossary
//
//   - tenant: One customer as the pool sees it: a login and a name. The API calls that pair
//     Details. The name is a database's, unless the tenant has a scope.
//   - cap: The most connections that the pool has at once.
//   - slot: One place under the cap. It is taken from the start of a dial to the end of the close.
//   - dial: The opening of a connection. A dialer does it.
//   - session: The server's side of a connection, with its settings, locks and temporary tables.
//   - loan: One caller's use of a connection: for a statement, its rows, a transaction or a Conn.
//   - scope: A tenant's part of a database that it shares: its schemas, its role, or settings for
//     row-level security.
//   - switch: The move of a session from one tenant to another, with no dial.
//   - target: A name, such as "replica", that sends a tenant's call to another server.
//   - group: Calls that share one part of the cap, such as all background jobs.
package connectionpool
