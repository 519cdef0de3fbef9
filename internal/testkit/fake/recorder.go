package fake

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
)

// A Recorder is a driver that writes down each call that it gets. Before each, it also writes down
// which of its earlier calls' contexts have ended. A statement fails if its text or an argument has the word "bad".
type Recorder struct {
	// Direct gives its connections ExecContext and QueryContext, which skip a statement that has arguments.
	// Reusable gives them ResetSession, which fails with an error of no account, and IsValid.
	Direct, Reusable bool

	mu       sync.Mutex
	calls    []string
	contexts []context.Context // nil once it has been seen to end
	made     int               // how many connections, statements and results
}

// Calls returns what has been written down.
func (r *Recorder) Calls() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return append([]string(nil), r.calls...)
}

// record may be given a nil context.
func (r *Recorder) record(ctx context.Context, words ...any) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, earlier := range r.contexts {
		if earlier != nil && earlier.Err() != nil {
			<-earlier.Done()
			r.calls, r.contexts[i] = append(r.calls, fmt.Sprint("context ", i, " has ended")), nil
		}
	}
	if ctx != nil {
		_ = ctx.Done() // as a driver that watches it would
		r.contexts = append(r.contexts, ctx)
	}
	call := strings.TrimSpace(fmt.Sprintln(words...))
	r.calls = append(r.calls, call)
	if strings.Contains(call, "bad") && !strings.Contains(call, "prepares") {
		return errors.New("it is bad")
	}
	return nil
}

func (r *Recorder) newThing(kind string) recorded {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.made++
	return recorded{r, fmt.Sprint(kind, r.made)}
}

// Driver implements driver.Connector.
func (r *Recorder) Driver() driver.Driver { return nil }

// Connect implements driver.Connector.
func (r *Recorder) Connect(context.Context) (driver.Conn, error) {
	c := recordedConn{r.newThing("conn")}
	switch {
	case r.Direct && r.Reusable:
		return struct {
			recordedConn
			directly
			reusably
		}{c, directly{c.recorded}, reusably{c.recorded}}, nil
	case r.Direct:
		return struct {
			recordedConn
			directly
		}{c, directly{c.recorded}}, nil
	case r.Reusable:
		return struct {
			recordedConn
			reusably
		}{c, reusably{c.recorded}}, nil
	}
	return c, nil
}

type recorded struct {
	recorder *Recorder
	name     string
}

func (t recorded) withContext(ctx context.Context, words ...any) error {
	return t.recorder.record(ctx, append([]any{t.name}, words...)...)
}

func (t recorded) does(words ...any) error {
	return t.recorder.record(nil, append([]any{t.name}, words...)...) //nolint:staticcheck // the call has none
}

func (t recorded) query(ctx context.Context, words ...any) (driver.Rows, error) {
	if err := t.withContext(ctx, words...); err != nil {
		return nil, err
	}
	return &recordedRows{recorded: t.recorder.newThing("rows")}, nil
}

type recordedConn struct{ recorded }

func (c recordedConn) Prepare(string) (driver.Stmt, error) { return nil, errors.ErrUnsupported }
func (c recordedConn) Begin() (driver.Tx, error)           { return nil, errors.ErrUnsupported }
func (c recordedConn) Close() error                        { return c.does("closes") }
func (c recordedConn) Commit() error                       { return c.does("commits") }
func (c recordedConn) Rollback() error                     { return c.does("rolls back") }

func (c recordedConn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	return c, c.withContext(ctx, "begins", opts)
}

func (c recordedConn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	return recordedStmt{c.recorder.newThing("stmt"), query}, c.withContext(ctx, "prepares", query)
}

type directly struct{ conn recorded }

func (d directly) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if len(args) > 0 {
		_ = d.conn.withContext(ctx, "skips an exec")
		return nil, driver.ErrSkip
	}
	return driver.ResultNoRows, d.conn.withContext(ctx, "execs", query)
}

func (d directly) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if len(args) > 0 {
		_ = d.conn.withContext(ctx, "skips a query")
		return nil, driver.ErrSkip
	}
	return d.conn.query(ctx, "queries", query)
}

type reusably struct{ conn recorded }

func (r reusably) IsValid() bool { return r.conn.does("is valid") == nil }

func (r reusably) ResetSession(ctx context.Context) error {
	return errors.Join(r.conn.withContext(ctx, "resets"), errors.New("only ErrBadConn would count"))
}

type recordedStmt struct {
	recorded
	text string
}

func (recordedStmt) NumInput() int                              { return -1 }
func (recordedStmt) Exec([]driver.Value) (driver.Result, error) { return nil, errors.ErrUnsupported }
func (recordedStmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errors.ErrUnsupported }
func (s recordedStmt) Close() error                             { return s.does("closes") }

func (s recordedStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return driver.ResultNoRows, s.withContext(ctx, "execs", s.text, args)
}

func (s recordedStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.query(ctx, "queries", s.text, args)
}

// recordedRows are two sets of two rows.
type recordedRows struct {
	recorded
	set, row int
}

func (r *recordedRows) Close() error { return r.does("closes") }
func (r *recordedRows) HasNextResultSet() bool {
	return r.does("is asked for a next set") == nil && r.set == 0
}

func (r *recordedRows) Columns() []string {
	_ = r.does("names its columns")
	return []string{"n"}
}

func (r *recordedRows) NextResultSet() error {
	_ = r.does("moves to the next set")
	r.set, r.row = r.set+1, 0
	if r.set > 1 {
		return io.EOF
	}
	return nil
}

func (r *recordedRows) Next(dest []driver.Value) error {
	_ = r.does("moves to the next row")
	r.row++
	if r.row > 2 {
		return io.EOF
	}
	dest[0] = int64(r.row)
	return nil
}
