package sqlbridge

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"strings"

	"github.com/connectionpool/connectionpool/internal/frames"
)

// A call is a caller's context with its request added. That is how the request gets through
// database/sql to a handle of the shared front.
type call[K comparable] struct {
	context.Context
	request          Request[K]
	answeredByHandle bool  // a handle has tried to borrow for it, so an error is not the front's own
	loan             *loan // the latest that a handle has started, or nil
}

// Done hides the end of the context until a handle has seen the call. Otherwise database/sql
// would return the context's error by itself, without the mark that nothing was sent.
func (c *call[K]) Done() <-chan struct{} {
	if !c.answeredByHandle {
		return nil
	}
	return c.Context.Done()
}

type callKey struct{}

func (c *call[K]) Value(key any) any {
	if key == (callKey{}) {
		return c
	}
	return c.Context.Value(key)
}

// acquire returns a Conn of front whose loan has started.
func (c *call[K]) acquire(front *sql.DB) (*sql.Conn, error) {
	c.request.WaitOnly = true
	conn, err := front.Conn(c)
	if err != nil {
		return nil, err
	}
	if err := conn.Raw(func(h any) error {
		_, err := h.(*handle[K]).startLongLoan(c)
		return err
	}); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

// A connector makes the handles of one front.
type connector[K comparable] struct {
	bridge *Bridge[K]
	// At most one of these two is set. With neither, each call brings its key as a call.
	key   *K
	keyOf func(context.Context) (K, error)

	settings   *viewSettings[K] // of a DB or a DBFunc; else nil
	statements *viewStatements  // the same
	migration  *migration       // of WithDB; else nil
}

func (c connector[K]) isView() bool { return c.settings != nil }

// keepHandles takes away any lifetime that a view's user has set. database/sql replaces an expired handle in the
// background, and gives the new one no caller's context. Handles hold no connection, so they need not expire.
func (c connector[K]) keepHandles() {
	if c.isView() {
		c.settings.front.SetConnMaxLifetime(0)
	}
}

// Connect borrows nothing: database/sql may call it with no caller behind it,
// and keep the result idle.
func (c connector[K]) Connect(ctx context.Context) (driver.Conn, error) {
	c.keepHandles()
	// Under SetMaxOpenConns, database/sql may connect in the background. Its context is then no caller's.
	if c.isView() && frames.Capture(frames.Deepest).SQLMethod == "(*DB).connectionOpener" {
		return &handle[K]{connector: c}, nil
	}
	return &handle[K]{connector: c, takenWith: ctx}, nil
}

func (connector[K]) Driver() driver.Driver { return noDriver{} }

type noDriver struct{}

func (noDriver) Open(string) (driver.Conn, error) {
	return nil, errors.New("connectionpool: connections come from the pool, not from a data source name")
}

// A handle is what database/sql takes for a connection. It has a loan only from its first
// use until database/sql puts it back, except in a migration. database/sql's locks guard it.
type handle[K comparable] struct {
	connector[K]
	// takenWith is the context with which database/sql took it for its present user, or nil.
	// For a sql.Conn, that context is the only sign of its tenant.
	takenWith       context.Context
	loan            *loan
	tenant          viewTenant[K] // of the loan, in a view
	spansStatements bool          // its user is known to be a Conn or a Tx, and not one statement
}

// framesOfSQL is enough frames to reach from a handle, through database/sql, to its caller.
const framesOfSQL = 14

// isOnConn reports whether a call comes from a sql.Conn. To a driver, the first statement on a Conn
// looks exactly like one on the DB, so only the stack can tell.
func isOnConn(stack *frames.Stack) bool { return strings.HasPrefix(stack.SQLMethod, "(*Conn).") }

// startLoan starts h's loan if it has none, and returns the caller's own context.
func (h *handle[K]) startLoan(ctx context.Context) (_ context.Context, err error) {
	if h.loan != nil {
		return ctx, h.checkTenant(ctx)
	}
	l := new(loan)
	switch {
	case h.migration != nil:
		r := Request[K]{Key: *h.key, Stack: frames.Capture(framesOfSQL), Purpose: h.migration.purpose, WaitOnly: true}
		if err = h.bridge.start(h.migration.context(ctx), r, l); err == nil {
			err = h.migration.adopt(l)
		}
	case h.isView():
		err = h.startForView(ctx, l, frames.Capture(framesOfSQL))
	default:
		ctx, err = h.startForCall(ctx.Value(callKey{}).(*call[K]), l)
	}
	if err == nil {
		h.loan = l
	}
	return ctx, err
}

func (h *handle[K]) startForCall(c *call[K], l *loan) (context.Context, error) {
	err := h.bridge.start(c.Context, c.request, l)
	c.answeredByHandle = true
	if err == nil {
		c.loan = l
	} else if c.loan != nil { // an earlier attempt has had a connection
		err = MaybeSent(err)
	}
	return c.Context, err
}

// startLongLoan is startLoan, for a call that shows that the loan is not just one statement's.
func (h *handle[K]) startLongLoan(ctx context.Context) (context.Context, error) {
	ctx, err := h.startLoan(ctx)
	h.spansStatements = true
	return ctx, err
}

func (h *handle[K]) keepsLoan() bool { return h.migration != nil }

// IsValid ends the loan. database/sql calls it after every use of a connection.
func (h *handle[K]) IsValid() bool {
	h.takenWith, h.spansStatements = nil, false
	h.keepHandles()
	if h.loan == nil {
		return true
	}
	if h.keepsLoan() {
		return h.loan.checkReusable()
	}
	h.loan.end()
	h.loan = nil
	return true
}

// Close finds a loan still open only if database/sql has judged the connection bad, or in a
// migration. In both cases the connection is closed.
func (h *handle[K]) Close() error {
	if h.loan != nil {
		h.loan.mustClose.Store(true)
		h.loan.end()
		h.loan = nil
	}
	return nil
}

// ResetSession notes the context of h's new user. database/sql calls it before it reuses a connection.
// Without this method it would also drop the connection of every cancelled transaction.
func (h *handle[K]) ResetSession(ctx context.Context) error {
	h.takenWith = ctx
	if h.loan != nil && h.loan.resume(ctx) != nil {
		return driver.ErrBadConn
	}
	return nil
}

// CheckNamedValue lets every argument through. They are converted later, when
// it is known which connection or statement will run them.
func (*handle[K]) CheckNamedValue(*driver.NamedValue) error { return nil }

func (h *handle[K]) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	return h.exec(ctx, query, args, nil)
}

func (h *handle[K]) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return h.query(ctx, query, args, nil)
}

// beforeStatement starts the loan if need be, and returns the caller's own context.
func (h *handle[K]) beforeStatement(ctx context.Context, st *statement, args []driver.NamedValue) (_ context.Context, err error) {
	ctx, err = h.startLoan(ctx)
	st.isWholeLoan = !h.spansStatements && !h.keepsLoan()
	if err == nil && st.isWholeLoan && h.isView() {
		err = h.settings.followMentioned(ctx, h.loan, h.tenant, st.query, args)
	}
	return ctx, err
}

func (h *handle[K]) exec(ctx context.Context, query string, args []driver.NamedValue, p *pin) (driver.Result, error) {
	st := statement{query: query, pin: p}
	ctx, err := h.beforeStatement(ctx, &st, args)
	if err != nil {
		return nil, err
	}
	return h.loan.exec(ctx, st, arguments{named: args})
}

func (h *handle[K]) query(ctx context.Context, query string, args []driver.NamedValue, p *pin) (driver.Rows, error) {
	st := statement{query: query, pin: p}
	ctx, err := h.beforeStatement(ctx, &st, args)
	if err != nil {
		return nil, err
	}
	rows, err := h.loan.query(ctx, st, arguments{named: args})
	if err == nil && st.isWholeLoan {
		// The rows end the loan. If they are forgotten, database/sql keeps h for good, so h must keep nothing.
		h.loan, h.takenWith = nil, nil
	}
	return rows, err
}

func (h *handle[K]) Ping(ctx context.Context) error {
	ctx, err := h.startLongLoan(ctx)
	if err != nil {
		return err
	}
	return h.loan.ping(ctx)
}

func (h *handle[K]) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	ctx, err := h.startLongLoan(ctx)
	if err != nil {
		return nil, err
	}
	return h.loan.begin(ctx, opts)
}

func (h *handle[K]) Begin() (driver.Tx, error) {
	return h.BeginTx(context.Background(), driver.TxOptions{})
}

func (h *handle[K]) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	stack := frames.Capture(framesOfSQL)
	st := &stmt[K]{handle: h, query: query, pin: pin{user: h.statements.open(query, stack)}}
	if h.keyOf != nil && h.loan == nil {
		h.spansStatements = h.spansStatements || isOnConn(stack)
		return st, nil // which tenant it is for is known only when it runs
	}
	ctx, err := h.beforeStatement(ctx, &statement{query: query}, nil) // SQLite carries out a PRAGMA when it prepares it
	if err == nil {
		err = h.loan.prepare(ctx, query, &st.pin)
	}
	if err != nil {
		st.pin.user.close()
		return nil, err
	}
	return st, nil
}

func (h *handle[K]) Prepare(query string) (driver.Stmt, error) {
	return h.PrepareContext(context.Background(), query)
}

// Unwrap returns the driver's own connection, or nil if there is none to be had.
func (h *handle[K]) Unwrap() driver.Conn {
	if _, err := h.startLongLoan(context.Background()); err != nil {
		return nil
	}
	return h.loan.unwrap()
}
