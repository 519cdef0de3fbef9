package sqlite

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"reflect"
	"strings"
	"sync"
	"time"

	"modernc.org/libc"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/dialkit"
)

type conn struct {
	dialkit.Conn
	path     string
	readOnly bool    // as its parameters and hooks have left it
	handle   uintptr // SQLite's own, or 0 if the driver hides it
}

// handleOf reads a private field, since the driver interrupts a query only up to its first row.
func handleOf(raw driver.Conn) uintptr {
	if v := reflect.Indirect(reflect.ValueOf(raw)); v.Kind() == reflect.Struct {
		if db := v.FieldByName("db"); db.Kind() == reflect.Uintptr {
			return uintptr(db.Uint())
		}
	}
	return 0
}

// Interrupt is safe until the connection is closed, which the pool does after it.
func (c *conn) Interrupt() {
	if c.handle != 0 {
		tls := libc.NewTLS()
		defer tls.Close()
		sqlite3.Xsqlite3_interrupt(tls, c.handle)
	}
}

// runWhenFree retries a statement that changes the file's format. When two connections do that to a new
// file at once, SQLite fails one of them without waiting.
func (c *conn) runWhenFree(ctx context.Context, statement string) error {
	for {
		err := c.Run(ctx, statement)
		if busy, ok := errors.AsType[*sqlite.Error](err); !ok || busy.Code()&0xff != sqlite3.SQLITE_BUSY {
			return err
		}
		time.Sleep(time.Millisecond)
	}
}

// onlyReads reports whether the connection has written nothing that is still to be committed.
func (c *conn) onlyReads() bool {
	if c.handle == 0 {
		return false
	}
	tls := libc.NewTLS()
	defer tls.Close()
	const everySchema = 0
	return sqlite3.Xsqlite3_txn_state(tls, c.handle, everySchema) != sqlite3.SQLITE_TXN_WRITE
}

func (c *conn) Info() backend.Info                                   { return backend.Info{OnlyReads: c.onlyReads} }
func (c *conn) SQL() driver.Conn                                     { return c }
func (*conn) Switch(context.Context, string, backend.Location) error { return errors.ErrUnsupported }

func (c *conn) CheckNothingLeft(context.Context) error {
	if !c.MayHaveChanged {
		return nil
	}
	ctx := context.Background() // nothing here waits for a lock
	if open, err := c.inTx(ctx); open || err != nil {
		return cmp.Or(err, backend.ErrLeavesTxOpen)
	}
	// A user who has a hook for resets has said that sessions keep nothing.
	if readOnly, err := c.isReadOnly(ctx); readOnly && !c.readOnly && c.Reset == nil || err != nil {
		return cmp.Or(err, backend.ErrLeavesReadOnly)
	}
	c.MayHaveChanged = false
	return nil
}

// inTx tries BEGIN, which fails inside a transaction.
func (c *conn) inTx(context.Context) (bool, error) {
	err := c.Run(context.Background(), "BEGIN; ROLLBACK") // an interrupt could come between the two
	if err != nil && strings.Contains(err.Error(), "within a transaction") {
		return true, nil
	}
	return false, err
}

func (c *conn) isReadOnly(ctx context.Context) (bool, error) {
	value, err := readPragma(ctx, c.DriverConn, "query_only")
	return value == "1", err
}

func (c *conn) SetUp(ctx context.Context) (reinterpreted bool, err error) {
	if reinterpreted, err = c.Conn.SetUp(ctx); err == nil {
		c.readOnly, err = c.isReadOnly(ctx)
	}
	return reinterpreted, err
}

func (c *conn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	raw, err := c.DriverConn.BeginTx(ctx, opts)
	if err != nil {
		c.MayHaveChanged = true
		return nil, err
	}
	c.TxBegun()
	return tx{raw, c}, nil
}

// A tx notes a commit or a rollback that fails, since the transaction may then still be open.
type tx struct {
	raw  driver.Tx
	conn *conn
}

func (t tx) Commit() error {
	if err := t.conn.EndTx(context.Background()); err != nil {
		return t.ended(err)
	}
	return t.ended(t.raw.Commit())
}

func (t tx) Rollback() error {
	if t.conn.EndTx(context.Background()) != nil {
		t.conn.MayHaveChanged = true
		return nil // the server has rolled back, or else Clean has the connection closed
	}
	return t.ended(t.raw.Rollback())
}

func (t tx) ended(err error) error {
	t.conn.MayHaveChanged = t.conn.MayHaveChanged || err != nil
	return err
}

func (c *conn) Clean(ctx context.Context) error {
	switch err := c.CheckNothingLeft(ctx); {
	case errors.Is(err, backend.ErrLeavesTxOpen):
		return errors.New("a transaction was left open")
	case errors.Is(err, backend.ErrLeavesReadOnly):
		return errors.New("the session was left read-only")
	case err != nil:
		return err
	}
	return c.Clear(ctx)
}

// closing holds a channel for each file that a connection is being closed to.
var closing sync.Map

// Close waits for other closes of the same file. The last connection moves the
// write-ahead log into the file, but two that close at once each see the other.
func (c *conn) Close() error {
	done := make(chan struct{})
	for {
		other, busy := closing.LoadOrStore(c.path, done)
		if !busy {
			break
		}
		<-other.(chan struct{})
	}
	defer close(done)
	defer closing.Delete(c.path)
	return c.DriverConn.Close()
}
