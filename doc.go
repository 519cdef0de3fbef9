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
// A tenant is one login and database, which the API calls [Details]. When tenants
// want more than the cap, they share it fairly; Config.Reserve and
// [ConnectionPool.SetShares] say how.
//
// Behind the pool stands a [ConnectionManager]: one goroutine that decides who
// gets which connection. It knows nothing of SQL, and can pool anything that
// has a Close method.
package connectionpool
