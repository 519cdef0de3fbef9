package main

import (
	"database/sql"
	"fmt"

	"github.com/connectionpool/connectionpool"
)

// A dialect is what the callers must know of a kind of database.
type dialect interface {
	// tenants begins with ownDatabases of them, each with a login and a database.
	tenants() []connectionpool.Details
	// sql puts the server's placeholders in a statement that has PostgreSQL's.
	sql(statement string) string
	// stray returns a statement that tries to leave d's session in another tenant's scope, or "".
	stray(d connectionpool.Details) string
	// doom returns a statement that fails, and makes the server give up the transaction that it is in.
	doom() string
}

// A site is a server, with its tenants' empty tables.
type site interface {
	dialect
	fmt.Stringer
	addr() string
	dialer(addr string) (connectionpool.Dialer, error)
	// stormed returns the index of the tenant whose callers are to time out, which open must be able to reach.
	stormed() int
	// open goes round the pool and the link.
	open(d connectionpool.Details) (*sql.DB, error)
	// running counts the statements that are like pattern and have not ended.
	running(pattern string) (int, error)

	killSessions() error
	setPassword(connectionpool.Auth) error
	restart() error
	ownFaults() []fault
	stop()
}

const ownDatabases = 8

// There is no key on numbers, so that a write that is repeated shows.
var tables = []string{
	"CREATE TABLE numbers (owner text, n bigint)",
	"CREATE TABLE accounts (owner text, id int, balance int)",
	"CREATE INDEX by_id ON accounts (id)",
	"CREATE TABLE storms AS SELECT 0 AS hits",
}

func withOwnDatabases() (tenants []connectionpool.Details) {
	for i := range ownDatabases {
		name := fmt.Sprint("soak", i)
		tenants = append(tenants, connectionpool.Details{Auth: connectionpool.Auth{User: name, Password: "first-password"}, Database: name})
	}
	return tenants
}

// makeTables runs statements as d, in one session.
func makeTables(s site, d connectionpool.Details, statements []string) error {
	db, err := s.open(d)
	if err != nil {
		return err
	}
	defer db.Close()
	db.SetMaxOpenConns(1)
	for _, statement := range statements {
		if _, err := db.Exec(statement); err != nil {
			return err
		}
	}
	return nil
}
