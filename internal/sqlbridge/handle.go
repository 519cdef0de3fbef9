package sqlbridge

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"reflect"

	"github.com/connectionpool/connectionpool/internal/lend"
)

// A call carries a key through the shared front to its handle, as a context.
type call[K comparable] struct {
	context.Context
	key     K
	reached bool     // a handle has seen it
	session *session // which that handle started
}

type callKey struct{}

func (c *call[K]) Value(key any) any {
	if key == (callKey{}) {
		return c
	}
	return c.Context.Value(key)
}

// acquire returns a Conn of front whose session has started.
func (c *call[K]) acquire(front *sql.DB) (*sql.Conn, error) {
	conn, err := front.Conn(c)
	if err != nil {
		return nil, err
	}
	if err := conn.Raw(func(h any) error {
		_, err := h.(*handle[K]).hold(c)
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

	switches  *viewSwitches[K] // of a DB or a DBFunc; else nil
	migration *migration       // of WithDB; else nil
}

// Connect borrows nothing: database/sql may call it with no caller behind it,
// and keep the result idle.
func (c connector[K]) Connect(ctx context.Context) (driver.Conn, error) {
	// Only a limit on open connections makes database/sql connect for nobody, so the shared front never does.
	if c.switches != nil && calledBy("(*DB).openNewConnection") {
		return &handle[K]{connector: c}, nil
	}
	return &handle[K]{connector: c, takenWith: ctx}, nil
}

func (connector[K]) Driver() driver.Driver { return noDriver{} }

type noDriver struct{}

func (noDriver) Open(string) (driver.Conn, error) {
	return nil, errors.New("connectionpool: connections come from the pool, not from a data source name")
}

// A handle is what database/sql takes for a connection. It has a session only from its first
// use until database/sql puts it back, except in a migration. database/sql's locks guard it.
type handle[K comparable] struct {
	connector[K]
	// takenWith is the context with which database/sql took it for its present user, or nil.
	// For a sql.Conn that is the only sign of whose it is.
	takenWith context.Context
	session   *session
	tenant    viewTenant[K] // of the session, in a view
	held      bool          // the session is known to be a Conn's or a Tx's, and not one statement's
}

var errOtherTenant = errors.New("connectionpool: the call names another tenant or target than that of its Tx or Conn")

// use starts h's session if it has none, and returns the caller's own context.
func (h *handle[K]) use(ctx context.Context) (context.Context, error) {
	if h.session != nil {
		return ctx, h.checkTenant(ctx)
	}
	s := new(session)
	var err error
	switch {
	case h.migration != nil:
		if err = h.bridge.start(h.migration.context(ctx), *h.key, s, true); err == nil {
			err = h.migration.adopt(s)
		}
	case h.switches != nil:
		err = h.startForView(ctx, s)
	default:
		c := ctx.Value(callKey{}).(*call[K])
		ctx = c.Context
		err = h.bridge.start(ctx, c.key, s, false)
		c.reached, c.session = true, s
	}
	if err == nil {
		h.session, h.held = s, false
	}
	return ctx, err
}

func (h *handle[K]) startForView(ctx context.Context, s *session) error {
	borrowing, err := h.findTenant(ctx)
	if err == nil {
		err = h.bridge.start(borrowing, h.tenant.key, s, false)
	}
	if err != nil {
		return err
	}
	if err := h.switches.apply(ctx, s, h.tenant); err != nil {
		s.discard()
		return err
	}
	return nil
}

// findTenant sets h.tenant for the first call of a loan, and returns the context to borrow with.
// The context that took h goes before the call's own, which differs from it on a sql.Conn.
func (h *handle[K]) findTenant(ctx context.Context) (_ context.Context, err error) {
	owner := ctx
	if h.takenWith != nil {
		owner = h.takenWith
	}
	if h.keyOf == nil {
		h.tenant.key = *h.key
	} else {
		h.tenant.key, err = h.keyOf(owner)
	}
	if err != nil {
		return nil, fmt.Errorf("connectionpool: finding the call's tenant: %w", err)
	}
	h.tenant.target = lend.TargetIn(owner)
	if sameContext(owner, ctx) {
		return ctx, nil
	}
	if err := h.checkTenant(ctx); err != nil {
		return nil, err
	}
	return lend.WithTarget(withValues{ctx, owner}, h.tenant.target), nil
}

// sameContext is a == b, for contexts of any type. Some cannot be compared.
func sameContext(a, b context.Context) bool {
	kind := reflect.TypeOf(a).Kind()
	return (kind == reflect.Pointer || a == context.Background()) && a == b
}

// checkTenant refuses a call on a view's Tx or Conn whose context names another tenant or target.
func (h *handle[K]) checkTenant(ctx context.Context) error {
	if h.switches == nil {
		return nil
	}
	if target := lend.TargetIn(ctx); target != "" && target != h.tenant.target {
		return errOtherTenant
	}
	if h.keyOf == nil {
		return nil
	}
	if key, err := h.keyOf(ctx); err == nil && key != h.tenant.key {
		return errOtherTenant
	}
	return nil
}

// hold is use, for a call that only a Conn or a Tx makes, or that ends the loan.
func (h *handle[K]) hold(ctx context.Context) (context.Context, error) {
	ctx, err := h.use(ctx)
	h.held = true
	return ctx, err
}

// lone returns what says whether the next statement is all of its loan, or nil if it is not.
func (h *handle[K]) lone() func() bool {
	defer func() { h.held = true }()
	switch {
	case h.held || h.keeps():
		return nil
	case h.switches == nil:
		return always
	}
	return notOnConn
}

func (h *handle[K]) keeps() bool { return h.migration != nil }

// IsValid is how database/sql says that it is done with h.
func (h *handle[K]) IsValid() bool {
	h.takenWith = nil
	if h.session == nil {
		return true
	}
	if h.keeps() {
		return h.session.valid()
	}
	h.session.end()
	h.session = nil
	return true
}

// Close meets a session only if database/sql has found the connection bad, or in a migration.
func (h *handle[K]) Close() error {
	if h.session != nil {
		h.session.condemned.Store(true)
		h.session.end()
		h.session = nil
	}
	return nil
}

// ResetSession is how database/sql says that it has taken h for a caller. Without it,
// database/sql would also drop the connection of every cancelled transaction.
func (h *handle[K]) ResetSession(ctx context.Context) error {
	h.takenWith = ctx
	if h.session != nil && h.session.resume(ctx) != nil {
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

// beforeStatement is use, for a statement. It also returns what lone does.
func (h *handle[K]) beforeStatement(ctx context.Context, query string) (_ context.Context, lone func() bool, err error) {
	ctx, err = h.use(ctx)
	if err != nil {
		return ctx, nil, err
	}
	lone = h.lone()
	if lone != nil && h.switches != nil {
		err = h.switches.followMentioned(ctx, h.session, h.tenant, query, lone)
	}
	return ctx, lone, err
}

func (h *handle[K]) exec(ctx context.Context, query string, args []driver.NamedValue, p *pin) (driver.Result, error) {
	ctx, lone, err := h.beforeStatement(ctx, query)
	if err != nil {
		return nil, err
	}
	return h.session.exec(ctx, query, arguments{named: args}, p, lone)
}

func (h *handle[K]) query(ctx context.Context, query string, args []driver.NamedValue, p *pin) (driver.Rows, error) {
	ctx, lone, err := h.beforeStatement(ctx, query)
	if err != nil {
		return nil, err
	}
	return h.session.query(ctx, query, arguments{named: args}, p, lone)
}

func (h *handle[K]) Ping(ctx context.Context) error {
	ctx, err := h.hold(ctx)
	if err != nil {
		return err
	}
	return h.session.ping(ctx)
}

func (h *handle[K]) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	ctx, err := h.hold(ctx)
	if err != nil {
		return nil, err
	}
	return h.session.begin(ctx, opts)
}

func (h *handle[K]) Begin() (driver.Tx, error) {
	return h.BeginTx(context.Background(), driver.TxOptions{})
}

func (h *handle[K]) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	st := &stmt[K]{handle: h, query: query, pin: pin{born: ticks.Add(1)}}
	if h.keyOf != nil && h.session == nil {
		return st, nil // which tenant it is for is known only when it runs
	}
	ctx, err := h.use(ctx)
	if err != nil {
		return nil, err
	}
	// A DB prepares on its way to running one statement, and a Conn does not.
	h.held = h.held || !notOnConn()
	if err := h.session.prepare(ctx, query, &st.pin); err != nil {
		return nil, err
	}
	return st, nil
}

func (h *handle[K]) Prepare(query string) (driver.Stmt, error) {
	return h.PrepareContext(context.Background(), query)
}

// Unwrap returns the driver's own connection, or nil if there is none to be had.
func (h *handle[K]) Unwrap() driver.Conn {
	if _, err := h.hold(context.Background()); err != nil {
		return nil
	}
	return h.session.unwrap()
}
