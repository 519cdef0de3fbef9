package sqlite

import (
	"context"
	"database/sql/driver"
	"errors"
	"reflect"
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
	path   string
	handle uintptr // SQLite's own, or 0 if the driver hides it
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
	if c.inTx() {
		return backend.ErrLeavesTxOpen
	}
	return nil
}

// inTx tries BEGIN, which fails inside a transaction and waits for no lock.
func (c *conn) inTx() bool {
	c.MayHaveChanged = c.MayHaveChanged && c.Run(context.Background(), "BEGIN; ROLLBACK") != nil
	return c.MayHaveChanged
}

func (c *conn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	raw, err := c.DriverConn.BeginTx(ctx, opts)
	if err != nil {
		c.MayHaveChanged = true
		return nil, err
	}
	return tx{raw, c}, nil
}

// A tx notes a commit or a rollback that fails, since the transaction may then still be open.
type tx struct {
	raw  driver.Tx
	conn *conn
}

func (t tx) Commit() error   { return t.ended(t.raw.Commit()) }
func (t tx) Rollback() error { return t.ended(t.raw.Rollback()) }

func (t tx) ended(err error) error {
	t.conn.MayHaveChanged = t.conn.MayHaveChanged || err != nil
	return err
}

func (c *conn) Clean(ctx context.Context) error {
	if c.inTx() {
		return errors.New("a transaction was left open")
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
