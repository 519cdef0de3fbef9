package mysql

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/dialkit"
)

const (
	rollbackSQL = "ROLLBACK AND NO CHAIN NO RELEASE"

	// The two servers name the session's read-only setting differently.
	modeSQL = "CAST(@@autocommit AS CHAR), CAST(@@read_only AS CHAR), CAST(/*M! @@tx_read_only + */ /*!50720 @@transaction_read_only + */ 0 AS CHAR), " +
		"CAST(@@completion_type AS CHAR), CAST(DATABASE() AS BINARY)"
)

// A mode is what must not differ from one borrower to the next.
type mode struct {
	autocommit, serverReadOnly, sessionReadOnly bool
	commitDoesMore                              bool // a bare COMMIT also begins a transaction, or ends the session
	database                                    string
}

func modeOf(row []string) mode {
	isOn := func(value string) bool { return value != "0" && value != "OFF" } // servers give a number, or one of several words
	return mode{isOn(row[0]), isOn(row[1]), isOn(row[2]), row[3] != "NO_CHAIN", row[4]}
}

// An inspection is what the server says of a session.
type inspection struct {
	mode
	inTx bool
}

// inTx tries a statement that fails inside a transaction. Outside one it changes nothing, since it sets the mode that the session has.
func (c *conn) inTx(ctx context.Context) (bool, error) {
	const inTransaction = 1568
	probe := "SET TRANSACTION READ WRITE"
	if c.wanted.sessionReadOnly {
		probe = "SET TRANSACTION READ ONLY"
	}
	if err := c.Run(ctx, probe); errorNumber(err) != inTransaction {
		return false, err
	}
	return true, nil
}

func (c *conn) inspect(ctx context.Context) (*inspection, error) {
	if c.inspection != nil {
		return c.inspection, nil
	}
	inTx, err := c.inTx(ctx)
	if err != nil && errorNumber(err) == 0 {
		return nil, err
	}
	row, err := queryRow(ctx, c.DriverConn, "SELECT "+modeSQL)
	if err != nil {
		return nil, err
	}
	c.inspection = &inspection{modeOf(row), inTx}
	return c.inspection, nil
}

func (c *conn) CheckNothingLeft(ctx context.Context) error {
	switch {
	case !c.MayHaveChanged:
	case c.hasOpenWork(ctx):
		return backend.ErrLeavesTxOpen
	case c.inspection != nil && c.inspection.sessionReadOnly && !c.wanted.sessionReadOnly && !c.hookHasSet:
		return backend.ErrLeavesReadOnly
	}
	return nil
}

// hasOpenWork counts turning autocommit off as beginning a transaction. If autocommit is off in every
// session, each statement begins one, so it counts only a transaction that has written.
func (c *conn) hasOpenWork(ctx context.Context) bool {
	seen, err := c.inspect(ctx)
	if err != nil {
		return false // the statement itself went well, and Clean will fail too
	}
	if c.wanted.autocommit {
		return seen.inTx || !seen.autocommit
	}
	if !seen.inTx {
		return false
	}
	writes, err := c.writeCounts(ctx)
	return err == nil && writes != c.writes
}

// writeCounts returns the server's counts of the session's statements that write or begin a
// transaction. They include those that triggers and routines run.
func (c *conn) writeCounts(ctx context.Context) (string, error) {
	rows, err := c.DriverConn.QueryContext(ctx, `SHOW SESSION STATUS WHERE Variable_name IN ('Com_insert', 'Com_insert_select',
		'Com_update', 'Com_update_multi', 'Com_delete', 'Com_delete_multi', 'Com_replace', 'Com_replace_select', 'Com_load',
		'Com_begin', 'Com_savepoint', 'Com_xa_start')`, nil)
	if err != nil {
		return "", err
	}
	defer rows.Close()
	var counts []byte
	for row := make([]driver.Value, 2); ; counts = fmt.Appendf(counts, "%s ", row[1]) {
		if err := rows.Next(row); errors.Is(err, io.EOF) {
			return string(counts), nil
		} else if err != nil {
			return "", err
		}
	}
}

// noteWrites precedes each loan of a session that has no autocommit.
func (c *conn) noteWrites(ctx context.Context) (err error) {
	if !c.wanted.autocommit {
		c.writes, err = c.writeCounts(ctx)
	}
	return err
}

func (c *conn) EndLoan(failed bool) (backend.Verdict, error) {
	verdict, why := c.Conn.EndLoan(failed)
	if verdict == backend.Sound {
		c.mayBeRunning = false
	}
	return verdict, why
}

func (c *conn) Clean(ctx context.Context) error {
	if c.MayHaveChanged {
		if err := c.restore(ctx); err != nil {
			return err
		}
	}
	err := c.Clear(ctx)
	if err == nil {
		err = c.noteWrites(ctx)
	}
	c.MayHaveChanged, c.mayBeRunning, c.refusedWrite, c.inspection = false, err != nil, false, nil
	return err
}

// restore rolls back and unlocks what a borrower left open. Any other change costs the connection.
func (c *conn) restore(ctx context.Context) error {
	seen, err := c.inspect(ctx)
	if err == nil && seen.inTx {
		err = c.Run(ctx, rollbackSQL)
	}
	if err == nil {
		err = c.Run(ctx, "UNLOCK TABLES") // which a rollback does not do
	}
	// A session whose database was dropped is kept, since a new one could not log in to create it again.
	c.databaseDropped = err == nil && seen.database == ""
	switch {
	case err != nil:
		return err
	case seen.autocommit != c.wanted.autocommit || seen.sessionReadOnly != c.wanted.sessionReadOnly || seen.commitDoesMore != c.wanted.commitDoesMore:
		return errors.New("the session's transaction settings were changed")
	case seen.database != c.wanted.database && !c.databaseDropped:
		return errors.New("the session was left in another database")
	case seen.serverReadOnly && (!c.wanted.serverReadOnly || c.refusedWrite && dialkit.MayBeDemoted(c.opened)):
		return errors.New("the server is read-only")
	}
	return nil
}

func (c *conn) BeginLoan(backend.Scope) bool { return c.databaseDropped || c.Conn.BeginLoan(nil) }

// SetUp fails for a session whose database was dropped and now exists again, so that it is dialed anew.
func (c *conn) SetUp(ctx context.Context) (reinterpreted bool, err error) {
	if c.databaseDropped {
		if err := c.checkStillDropped(ctx); err != nil {
			return false, err
		}
	}
	if !c.Conn.BeginLoan(nil) {
		return false, nil
	}
	reinterpreted, err = c.Conn.SetUp(ctx)
	c.hookHasSet = reinterpreted && c.AfterConnect != nil
	if err == nil {
		err = c.noteWrites(ctx)
	}
	return reinterpreted, err
}

func (c *conn) checkStillDropped(ctx context.Context) error {
	stmt, err := c.DriverConn.PrepareContext(ctx, "SELECT 1 FROM information_schema.SCHEMATA WHERE SCHEMA_NAME = ?")
	if err != nil {
		return err
	}
	defer stmt.Close()
	rows, err := stmt.(driver.StmtQueryContext).QueryContext(ctx, []driver.NamedValue{{Ordinal: 1, Value: c.wanted.database}})
	if err != nil {
		return err
	}
	defer rows.Close()
	if errors.Is(rows.Next(make([]driver.Value, 1)), io.EOF) {
		return nil
	}
	return errors.New("the session's database was created anew")
}
