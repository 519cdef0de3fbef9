package sqlbridge

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/readahead"
)

// A DirectLoan is a loan for code that calls the driver in its own way, and not
// through database/sql. It must not be copied once it has started.
type DirectLoan struct {
	loan          loan
	droppedClosed bool
}

// Start borrows a connection for d.
func (b *Bridge[K]) Start(ctx context.Context, r Request[K], d *DirectLoan) error {
	return b.start(ctx, r, &d.loan)
}

// Session returns the session for such calls, or nil if the dialer has none.
func (d *DirectLoan) Session(ctx context.Context) (session backend.Session, err error) {
	if direct := d.loan.Conn.info.Direct; direct != nil {
		return direct(ctx)
	}
	return nil, nil
}

// DirectSession is [DirectLoan.Session] for a Conn from Acquire. The caller must not use the two at once.
func DirectSession[K comparable](ctx context.Context, conn *sql.Conn) (session backend.Session, err error) {
	err = conn.Raw(func(raw any) (err error) {
		if direct := raw.(*handle[K]).loan.Conn.info.Direct; direct != nil {
			session, err = direct(ctx)
		}
		return err
	})
	return session, err
}

// Call runs f, which may use the connection, unless the loan has ended or the
// connection was taken back. The error then says why.
func (d *DirectLoan) Call(f func() error) error {
	return d.loan.call(func() error {
		if c := d.loan.Conn; c.statements.idle.Len() > 0 && !d.droppedClosed {
			d.droppedClosed = true
			c.dropClosedStatements()
		}
		return f()
	})
}

// Note records what a statement's error says of the connection. It may be used only in a Call.
func (d *DirectLoan) Note(ctx context.Context, err error) { _ = d.loan.Conn.noteError(ctx, "", err) }

// Expose says that the connection will be used outside calls. It may be used only in a Call.
func (d *DirectLoan) Expose() driver.Conn { return d.loan.expose() }

// End gives the connection back, unless that has been done. failed is the error of the
// user's function, or nil.
func (d *DirectLoan) End(failed error) {
	d.loan.noteCallbackError(failed)
	d.loan.end()
}

// OpenResult lets the result that is all of d be read ahead.
func OpenResult[Item any](d *DirectLoan, queue *readahead.Queue[Item], source readahead.Source[Item], anchor *readahead.Anchor) {
	queue.Open(source, d.loan.budget, anchor, d.loan.stack)
	d.loan.showResult(&queue.Result)
}

// WasTaken reports whether the pool has taken the connection back, or Abort has.
func (d *DirectLoan) WasTaken() bool {
	cause := context.Cause(d.loan.Taken)
	return d.loan.cause.Load() != nil || cause != nil && !errors.Is(cause, context.Canceled)
}

// EndEarly is End, for a loan whose rows have been read ahead.
func (d *DirectLoan) EndEarly() { d.loan.endEarly() }

// Abort has the connection closed, unless it has been given back. Calls then get cause.
func (d *DirectLoan) Abort(cause error) { d.loan.abort(cause) }
