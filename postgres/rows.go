package postgres

import (
	"cmp"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/connectionpool/connectionpool/internal/readahead"
)

var errRowsClosed = errors.New("rows is closed") // as pgx says

// rows wraps pgx's rows, so that they cannot be used after their loan. Like tx and batch, it
// embeds pgx's interface, so that it still compiles when pgx adds a method.
//
// Each method first asks the queue whether its row has been read ahead. ahead.go has the other end of that queue.
type rows struct {
	pgx.Rows
	loan     *dbLoan
	ctx      context.Context
	endsLoan bool // the loan ends with them

	queue readahead.Queue[keptRow]
	cursor

	// These are the reader's alone.
	closed bool
	err    error
	tag    pgconn.CommandTag
}

// noRows stands in for pgx's rows in those that are closed.
var noRows = pgx.RowsFromResultReader(nil, nil)

func failedRows(err error) *rows {
	return &rows{Rows: noRows, closed: true, err: err}
}

// open takes the result of pgx's Query.
func (r *rows) open(raw pgx.Rows, err error) error {
	r.Rows = raw
	if err != nil {
		raw.Close()
	}
	return err
}

// use runs f on pgx's rows, and reports whether it ran. If f returns true, the rows are closed.
// It follows a call of the queue's that has returned nil.
func (r *rows) use(f func() (done bool)) bool {
	done := false
	err := r.loan.call(func() error {
		done = f()
		if !done {
			return nil
		}
		r.loan.session.PutRowBuffer(r.bytes)
		return r.finish()
	})
	if done || err != nil && err != errBusy { //nolint:errorlint // only the loan's own, which a callback gets
		r.queue.Close()
		r.markClosed(err)
	}
	r.queue.Leave()
	return done || err == nil
}

// finish closes pgx's rows, and copies out what may be asked for after the connection has moved on.
func (r *rows) finish() error {
	l := r.loan
	r.keepFields()
	r.Rows.Close()
	r.finalTag = r.Rows.CommandTag()
	if err := l.noteError(r.ctx, r.Rows.Err()); err != nil || !r.endsLoan {
		return err
	}
	return l.session.CheckNothingLeft(r.ctx)
}

func (r *rows) keepFields() {
	if !r.hasFields {
		r.fields, r.hasFields = r.loan.session.KeepFields(r.Rows.FieldDescriptions()), true
	}
}

func (r *rows) markClosed(err error) {
	r.closed, r.err, r.tag = true, err, r.finalTag
	r.Rows, r.ctx, r.bytes, r.types = noRows, nil, nil, nil // loans are allocated together, so this one may be kept alive by another
	if r.endsLoan {
		r.loan.end()
	}
}

// closeWith closes rows that may have been read ahead. cause, unless it is nil, takes the place of their own error.
func (r *rows) closeWith(cause error) {
	if r.queue.Close() {
		r.markClosed(r.finalErr)
	} else {
		r.queue.Enter()
		r.use(func() bool { return true })
	}
	r.err = cmp.Or(cause, r.err)
}

func (r *rows) Close() {
	if !r.closed {
		r.closeWith(nil)
	}
}

func (r *rows) Err() error                    { return r.err }
func (r *rows) CommandTag() pgconn.CommandTag { return r.tag }

func (r *rows) Next() bool {
	if r.closed {
		return false
	}
	kept := r.queue.Next()
	if kept == nil {
		return r.use(func() bool {
			more := r.nextFromPgx()
			if more && r.endsLoan {
				r.copyBytes()
			}
			return !more
		}) && !r.closed
	}
	return r.reach(kept)
}

// reach takes a row that has been read ahead, and reports whether the rows are still open.
func (r *rows) reach(kept *keptRow) bool {
	if err := r.ctx.Err(); err != nil || kept.isEnd {
		r.closeWith(err)
	}
	return !r.closed
}

func (r *rows) Scan(dest ...any) (err error) {
	if r.closed {
		return cmp.Or(r.err, errRowsClosed)
	}
	if kept := r.queue.Enter(); kept != nil {
		if err = r.scanKept(kept, dest); err != nil && !r.closed {
			r.closeWith(err)
		}
		return err
	}
	if !r.use(func() bool {
		err = r.Rows.Scan(dest...)
		return err != nil
	}) {
		return cmp.Or(r.err, errRowsClosed)
	}
	return err
}

func (r *rows) Values() (values []any, err error) {
	if r.closed {
		return nil, cmp.Or(r.err, errRowsClosed)
	}
	if kept := r.queue.Enter(); kept != nil {
		if values, err = r.decodeKept(kept); err != nil {
			r.closeWith(err)
		}
		return values, err
	}
	if !r.use(func() bool {
		values, err = r.Rows.Values()
		return err != nil
	}) {
		return nil, cmp.Or(r.err, errRowsClosed)
	}
	return values, err
}

// peek calls ask if the reader is where pgx's rows are. If its row has been read ahead, it returns that instead.
func (r *rows) peek(ask func()) *keptRow {
	if r.closed {
		return nil
	}
	kept := r.queue.Enter()
	if kept == nil {
		r.use(func() bool {
			ask()
			return false
		})
	}
	return kept
}

func (r *rows) RawValues() (values [][]byte) {
	if kept := r.peek(func() {
		values = r.Rows.RawValues()
		if r.endsLoan { // pgx fills the same slice for the next row, which may be read ahead at any time
			r.shownValues = append(r.shownValues[:0], values...)
			values = r.shownValues
		}
	}); kept != nil {
		return kept.values
	}
	return values
}

func (r *rows) FieldDescriptions() []pgconn.FieldDescription {
	var fields []pgconn.FieldDescription
	if r.peek(func() {
		r.keepFields()
		fields = r.fields
	}) != nil || r.closed {
		return r.fields
	}
	return fields
}

func (r *rows) TypeMap() (types *pgtype.Map) {
	if r.peek(func() {
		r.queue.Stop() // the map is the connection's
		types = r.Rows.TypeMap()
	}) != nil {
		return r.types
	}
	if types == nil {
		return pgtype.NewMap()
	}
	return types
}

// Conn returns nil once the rows have been read ahead, since they then have no connection.
func (r *rows) Conn() (conn *pgx.Conn) {
	if !r.closed {
		r.queue.StopAndWait()
		conn, _ = r.loan.expose()
	}
	return conn
}

// A row is rows of which only the first is wanted.
type row rows

func (r *row) Scan(dest ...any) error { return (*rows)(r).scanFirst(dest) }

func (r *rows) scanFirst(dest []any) (err error) {
	if r.closed {
		return cmp.Or(r.err, pgx.ErrNoRows)
	}
	for _, d := range dest {
		if _, borrowed := d.(*pgtype.DriverBytes); borrowed {
			r.Close()
			return cmp.Or(r.err, errors.New("cannot scan into *pgtype.DriverBytes from QueryRow")) // as pgx says
		}
	}
	err = pgx.ErrNoRows
	if kept := r.queue.Next(); kept == nil {
		r.use(func() bool {
			if r.nextFromPgx() {
				err = r.Rows.Scan(dest...)
			}
			return true
		})
	} else if r.reach(kept) {
		err = r.Scan(dest...)
		r.Close()
	}
	return cmp.Or(r.err, err)
}
