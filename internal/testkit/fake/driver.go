package fake

import (
	"context"
	"database/sql/driver"
	"io"
	"sync/atomic"
)

// Minimal is a driver's connection with no optional interface. Every query
// answers with rows of its key, its connection's ID and its first argument.
type Minimal struct {
	conn       *Conn
	inTx       bool
	statements atomic.Int32
}

// NewMinimal makes a driver's connection of c.
func NewMinimal(c *Conn) *Minimal { return &Minimal{conn: c} }

// enter checks what database/sql promises a driver: one call at a time, and none after Close.
func (m *Minimal) enter(name string) (leave func()) {
	if m.conn.Closed() {
		m.conn.server.fault("connection %d got %s after its close", m.conn.ID, name)
	}
	return m.conn.Hold()
}

func (m *Minimal) call(ctx context.Context, name, query string) error {
	defer m.enter(name)()
	return m.conn.server.run(ctx, m.conn.op(name, query))
}

// Statements returns how many are prepared and not closed.
func (m *Minimal) Statements() int { return int(m.statements.Load()) }

// Prepare implements driver.Conn.
func (m *Minimal) Prepare(query string) (driver.Stmt, error) {
	if err := m.call(context.Background(), "prepare", query); err != nil {
		return nil, err
	}
	m.statements.Add(1)
	return &stmt{conn: m, query: query}, nil
}

// Begin implements driver.Conn.
func (m *Minimal) Begin() (driver.Tx, error) { return m.begin(context.Background()) }

func (m *Minimal) begin(ctx context.Context) (driver.Tx, error) {
	if m.inTx {
		m.conn.server.fault("connection %d was lent inside a transaction", m.conn.ID)
	}
	err := m.call(ctx, "begin", "")
	m.inTx = err == nil || ctx.Err() != nil // a cancelled BEGIN may have arrived
	return tx{m}, err
}

// Close implements driver.Conn.
func (m *Minimal) Close() error {
	defer m.enter("close")()
	return m.conn.Close()
}

type tx struct{ conn *Minimal }

func (t tx) Commit() error   { return t.end("commit") }
func (t tx) Rollback() error { return t.end("rollback") }

func (t tx) end(how string) error {
	err := t.conn.call(context.Background(), how, "")
	t.conn.inTx = err != nil
	return err
}

type stmt struct {
	conn     *Minimal
	query    string
	openRows int
	closed   bool
}

func (s *stmt) NumInput() int { return -1 }

func (s *stmt) Close() error {
	defer s.conn.enter("a statement's close")()
	if s.closed || s.openRows > 0 {
		s.conn.conn.server.fault("%q was closed twice, or with open rows", s.query)
	}
	s.closed = true
	s.conn.statements.Add(-1)
	return nil
}

func (s *stmt) run(name string) error {
	if s.closed {
		s.conn.conn.server.fault("%q ran after its close", s.query)
	}
	return s.conn.call(context.Background(), name, s.query)
}

func (s *stmt) Exec([]driver.Value) (driver.Result, error) {
	return driver.RowsAffected(1), s.run("exec")
}

func (s *stmt) Query(args []driver.Value) (driver.Rows, error) {
	if err := s.run("query"); err != nil {
		return nil, err
	}
	s.openRows++
	r := s.conn.rows(append(args, nil)[0])
	r.stmt = s
	return r, nil
}

// RowCount is how many rows every query has.
const RowCount = 3

type rows struct {
	conn   *Minimal
	stmt   *stmt
	buffer []byte // overwritten by Close, as mysql's is
	arg    driver.Value
	sent   int
}

func (m *Minimal) rows(arg driver.Value) *rows {
	return &rows{conn: m, buffer: []byte(m.conn.Key), arg: arg}
}

func (r *rows) Columns() []string { return []string{"key", "conn", "arg"} }

func (r *rows) Next(dest []driver.Value) error {
	defer r.conn.enter("next")()
	r.sent++
	if r.sent > RowCount {
		return io.EOF
	}
	dest[0], dest[1], dest[2] = r.buffer, int64(r.conn.conn.ID), r.arg
	return nil
}

func (r *rows) Close() error {
	defer r.conn.enter("a result's close")()
	clear(r.buffer)
	if r.stmt != nil {
		r.stmt.openRows--
	}
	return nil
}

// Full is a driver's connection that runs statements directly, heeds contexts,
// and can be pinged and reset.
type Full struct{ *Minimal }

// ExecContext implements driver.ExecerContext.
func (f Full) ExecContext(ctx context.Context, query string, _ []driver.NamedValue) (driver.Result, error) {
	return driver.RowsAffected(1), f.call(ctx, "exec", query)
}

// QueryContext implements driver.QueryerContext.
func (f Full) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if err := f.call(ctx, "query", query); err != nil {
		return nil, err
	}
	return f.rows(append(args, driver.NamedValue{})[0].Value), nil
}

// BeginTx implements driver.ConnBeginTx.
func (f Full) BeginTx(ctx context.Context, _ driver.TxOptions) (driver.Tx, error) {
	return f.begin(ctx)
}

// Ping implements driver.Pinger.
func (f Full) Ping(ctx context.Context) error { return f.call(ctx, "ping", "") }

// ResetSession implements driver.SessionResetter.
func (f Full) ResetSession(ctx context.Context) error { return f.call(ctx, "reset", "") }
