package sqlbridge

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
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
	key    *K    // nil if each call brings its own
	view   *view // nil with it
}

// Connect borrows nothing: database/sql may call it with no caller behind it,
// and keep the result idle.
func (c connector[K]) Connect(context.Context) (driver.Conn, error) {
	return &handle[K]{connector: c}, nil
}

func (connector[K]) Driver() driver.Driver { return noDriver{} }

type noDriver struct{}

func (noDriver) Open(string) (driver.Conn, error) {
	return nil, errors.New("connectionpool: connections come from the pool, not from a data source name")
}

// A handle is what database/sql takes for a connection. It has a session only
// from its first use until database/sql puts it back, unless its view keeps them.
type handle[K comparable] struct {
	connector[K]
	session *session
	held    bool // the session is known to be a Conn's or a Tx's, and not one statement's
}

// use starts h's session if it has none, and returns the caller's own context.
func (h *handle[K]) use(ctx context.Context) (context.Context, error) {
	if h.session != nil {
		return ctx, nil
	}
	s := new(session)
	var err error
	if h.key == nil {
		c := ctx.Value(callKey{}).(*call[K])
		ctx = c.Context
		err = h.bridge.start(ctx, c.key, s, nil)
		c.reached, c.session = true, s
	} else if err = h.bridge.start(h.view.context(ctx), *h.key, s, h.view); err == nil {
		err = h.view.adopt(s)
	}
	if err == nil {
		h.session, h.held = s, false
	}
	return ctx, err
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
	case h.view == nil:
		return always
	}
	return notOnConn
}

func (h *handle[K]) keeps() bool { return h.view != nil && h.view.keeps }

// IsValid is how database/sql says that it is done with h.
func (h *handle[K]) IsValid() bool {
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

// Close meets a session only if database/sql has found the connection bad, or the view keeps them.
func (h *handle[K]) Close() error {
	if h.session != nil {
		h.session.condemned.Store(true)
		h.session.end()
		h.session = nil
	}
	return nil
}

// ResetSession seldom has anything to do, but without it database/sql would drop
// the connection of every cancelled transaction.
func (h *handle[K]) ResetSession(ctx context.Context) error {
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

func (h *handle[K]) exec(ctx context.Context, query string, args []driver.NamedValue, p *pin) (driver.Result, error) {
	ctx, err := h.use(ctx)
	if err != nil {
		return nil, err
	}
	lone := h.lone()
	result, err := h.session.exec(ctx, query, arguments{named: args}, p, lone)
	if err == nil && len(args) == 0 {
		h.view.noteGuard(query, lone, h.session)
	}
	return result, err
}

func (h *handle[K]) query(ctx context.Context, query string, args []driver.NamedValue, p *pin) (driver.Rows, error) {
	ctx, err := h.use(ctx)
	if err != nil {
		return nil, err
	}
	lone := h.lone()
	rows, err := h.session.query(ctx, query, arguments{named: args}, p, lone)
	if err == nil && len(args) == 0 {
		h.view.noteGuard(query, lone, h.session)
	}
	return rows, err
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
	ctx, err := h.use(ctx)
	if err != nil {
		return nil, err
	}
	// A DB prepares on its way to running one statement, and a Conn does not.
	h.held = h.held || !notOnConn()
	st := &stmt[K]{handle: h, query: query, pin: pin{born: ticks.Add(1)}}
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
