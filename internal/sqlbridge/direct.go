package sqlbridge

import (
	"context"
	"database/sql/driver"
)

// A Direct is a session for code that calls the driver in its own way, and not
// through database/sql. It must not be copied once it has started.
type Direct struct {
	session session
	swept   bool
}

// Start borrows a connection for d.
func (b *Bridge[K]) Start(ctx context.Context, key K, d *Direct) error {
	return b.start(ctx, key, &d.session, false)
}

// Keeper returns the keeper of the connection, which may be nil. It may be used only in a Call.
func (d *Direct) Keeper() Keeper { return d.session.Conn.traits.Keeper }

// Call runs f, which may use the connection, unless the session has ended or the
// connection was taken back. The error then says why.
func (d *Direct) Call(f func() error) error {
	return d.session.call(func() error {
		if c := d.session.Conn; c.statements.idle.Len() > 0 && !d.swept {
			d.swept = true
			c.dropClosedStatements()
		}
		return f()
	})
}

// Note is for a Call's function. It records what a statement's error says of the connection.
func (d *Direct) Note(ctx context.Context, err error) { _ = d.session.Conn.noteError(ctx, "", err) }

// Expose is for a Call's function. It says that the connection will be used outside calls.
func (d *Direct) Expose() driver.Conn { return d.session.expose() }

// End gives the connection back, unless that has been done. failed says that the
// user's function has returned an error.
func (d *Direct) End(failed error) {
	d.session.noteCallback(failed)
	d.session.end()
}

// Cut has the connection closed, unless it has been given back. Calls then get cause.
func (d *Direct) Cut(cause error) { d.session.cut(cause) }
