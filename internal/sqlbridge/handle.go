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
		_, err := h.(*handle[K]).use(c)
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
	key    *K // nil if each call brings its own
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
// from its first use until database/sql puts it back.
type handle[K comparable] struct {
	connector[K]
	session *session
}

// use starts h's session if it has none, and returns the caller's own context.
func (h *handle[K]) use(ctx context.Context) (_ context.Context, err error) {
	switch {
	case h.session != nil:
	case h.key != nil:
		h.session, err = h.bridge.start(ctx, *h.key)
	default:
		c := ctx.Value(callKey{}).(*call[K])
		ctx = c.Context
		h.session, err = h.bridge.start(ctx, c.key)
		c.reached, c.session = true, h.session
	}
	return ctx, err
}

// IsValid is how database/sql says that it is done with h.
func (h *handle[K]) IsValid() bool {
	if h.session != nil {
		h.session.end()
		h.session = nil
	}
	return true
}

// Close meets a session only if database/sql has found the connection bad.
func (h *handle[K]) Close() error {
	if h.session != nil {
		h.session.condemned.Store(true)
	}
	h.IsValid()
	return nil
}

// ResetSession has nothing to do, but without it database/sql would drop the
// connection of every cancelled transaction.
func (*handle[K]) ResetSession(context.Context) error { return nil }

// CheckNamedValue lets every argument through. They are converted later, when
// it is known which connection or statement will run them.
func (*handle[K]) CheckNamedValue(*driver.NamedValue) error { return nil }

func (h *handle[K]) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	ctx, err := h.use(ctx)
	if err != nil {
		return nil, err
	}
	return h.session.exec(ctx, query, arguments{named: args}, nil)
}

func (h *handle[K]) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	ctx, err := h.use(ctx)
	if err != nil {
		return nil, err
	}
	return h.session.query(ctx, query, arguments{named: args}, nil)
}

func (h *handle[K]) Ping(ctx context.Context) error {
	ctx, err := h.use(ctx)
	if err != nil {
		return err
	}
	return h.session.ping(ctx)
}

func (h *handle[K]) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	ctx, err := h.use(ctx)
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
	st := &stmt[K]{handle: h, query: query}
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
	if _, err := h.use(context.Background()); err != nil {
		return nil
	}
	return h.session.unwrap()
}
