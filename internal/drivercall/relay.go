package drivercall

import (
	"context"
	"database/sql/driver"
)

// A call is what a wrapper may have no means to pass on, as the old methods of package driver have no context.
// The relays over and under the wrapper leave it here for each other.
type call struct {
	ctx  context.Context // nil between loans
	opts driver.TxOptions
	args []driver.NamedValue
	rows driver.Rows // that the wrapper has been given
	// skipped is a statement that must be prepared only because the wrapper cannot run it otherwise. The driver
	// then gets it unprepared all the same, since not everything can be prepared.
	skipped string
}

// named gives args the names that they had on their way to the wrapper.
func (c *call) named(args []driver.Value) []driver.NamedValue {
	values := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		values[i] = driver.NamedValue{Ordinal: i + 1, Value: arg}
		if len(args) == len(c.args) {
			values[i].Name = c.args[i].Name
		}
	}
	return values
}

func (c *call) context() context.Context {
	if c.ctx == nil {
		return context.Background()
	}
	return c.ctx
}

// A Relay has every method that a connection can have for statements, and passes each on by the best method that there is.
type Relay struct {
	to    driver.Conn
	call  *call
	under *Relay // does what to has no method for; or nil
}

// NewRelay returns a relay to conn.
func NewRelay(conn driver.Conn) *Relay { return &Relay{to: conn, call: new(call)} }

// Over returns a relay to wrapper, which wraps r. What the wrapper has no means to pass on reaches r all the same.
func (r *Relay) Over(wrapper driver.Conn) *Relay { return &Relay{to: wrapper, call: r.call, under: r} }

// Forget drops the latest call's context, and with it the values of a request that has ended.
func (r *Relay) Forget() { *r.call = call{} }

//revive:disable:exported // package driver describes the rest.

func (r *Relay) Close() error { return r.to.Close() }

func (r *Relay) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if !r.mayRun(ctx, query, CanExec(r.to)) {
		return nil, driver.ErrSkip
	}
	return Exec(ctx, r.to, query, args)
}

func (r *Relay) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if !r.mayRun(ctx, query, CanQuery(r.to)) {
		return nil, driver.ErrSkip
	}
	return r.passRows(Query(ctx, r.to, query, args))
}

// mayRun begins a statement that is not prepared, and returns hasMethod.
func (r *Relay) mayRun(ctx context.Context, query string, hasMethod bool) bool {
	*r.call = call{ctx: ctx}
	if !hasMethod && r.under != nil {
		r.call.skipped = query
	}
	return hasMethod
}

func (r *Relay) PrepareContext(ctx context.Context, query string) (_ driver.Stmt, err error) {
	s := &stmt{text: query, conn: r}
	if r.under == nil && query != "" && r.call.skipped == query {
		r.call.skipped, s.direct = "", true
		return s, nil
	}
	r.call.ctx = ctx
	s.to, err = Prepare(ctx, r.to, query)
	if err != nil {
		return nil, err
	}
	return s, nil
}

func (r *Relay) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	r.call.ctx, r.call.opts = ctx, opts
	if _, takesOptions := r.to.(driver.ConnBeginTx); !takesOptions && r.under != nil {
		opts = driver.TxOptions{} // they reach the session by the call
	}
	return Begin(ctx, r.to, opts)
}

func (r *Relay) Ping(ctx context.Context) error {
	if pinger, ok := r.to.(driver.Pinger); ok {
		return pinger.Ping(ctx)
	} else if r.under != nil {
		return r.under.Ping(ctx)
	}
	return nil
}

func (r *Relay) CheckNamedValue(arg *driver.NamedValue) error {
	if checker, ok := r.to.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(arg)
	} else if r.under != nil {
		return r.under.CheckNamedValue(arg)
	}
	return driver.ErrSkip
}

func (r *Relay) Prepare(query string) (driver.Stmt, error) {
	return r.PrepareContext(r.call.context(), query)
}

func (r *Relay) Begin() (driver.Tx, error) { return r.BeginTx(r.call.context(), r.call.opts) }
