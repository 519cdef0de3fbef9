package postgres

import (
	"cmp"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

var errRowsClosed = errors.New("rows is closed") // as pgx says

// rows wraps pgx's rows, so that they cannot be used after their loan. Like tx and batch, it
// embeds pgx's interface, so that it still compiles when pgx adds a method.
type rows struct {
	pgx.Rows
	loan     *dbLoan
	ctx      context.Context
	endsLoan bool // the loan ends with them

	closed bool
	err    error
	tag    pgconn.CommandTag
	fields []pgconn.FieldDescription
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

// use runs f if the rows are open, and reports whether it ran. If f returns true, the rows are closed.
func (r *rows) use(f func() (done bool)) bool {
	if r.closed {
		return false
	}
	done := false
	err := r.loan.call(func() error {
		done = f()
		if done {
			return r.finish()
		}
		return nil
	})
	if done || err != nil && err != errBusy { //nolint:errorlint // only the loan's own, which a callback gets
		r.closed, r.err = true, err
		r.Rows, r.ctx = noRows, nil // loans are allocated together, so this one may be kept alive by another
		if r.endsLoan {
			r.loan.end()
		}
	}
	return done || err == nil
}

// finish copies out what may be asked for after the connection has moved on.
func (r *rows) finish() error {
	l := r.loan
	r.fields = l.session.KeepFields(r.Rows.FieldDescriptions())
	r.Rows.Close()
	r.tag = r.Rows.CommandTag()
	if err := l.noteError(r.ctx, r.Rows.Err()); err != nil || !r.endsLoan {
		return err
	}
	return l.checkNoTxOpen()
}

func (r *rows) Close()                        { r.use(func() bool { return true }) }
func (r *rows) Err() error                    { return r.err }
func (r *rows) CommandTag() pgconn.CommandTag { return r.tag }
func (r *rows) Next() bool                    { return r.use(func() bool { return !r.Rows.Next() }) && !r.closed }

func (r *rows) Scan(dest ...any) (err error) {
	if !r.use(func() bool {
		err = r.Rows.Scan(dest...)
		return err != nil
	}) {
		return cmp.Or(r.err, errRowsClosed)
	}
	return err
}

func (r *rows) Values() (values []any, err error) {
	if !r.use(func() bool {
		values, err = r.Rows.Values()
		return err != nil
	}) {
		return nil, cmp.Or(r.err, errRowsClosed)
	}
	return values, err
}

// peek returns what get finds in open rows, or else closed.
func peek[T any](r *rows, get func(pgx.Rows) T, closed T) T {
	r.use(func() bool {
		closed = get(r.Rows)
		return false
	})
	return closed
}

func (r *rows) RawValues() [][]byte { return peek(r, pgx.Rows.RawValues, nil) }

func (r *rows) FieldDescriptions() []pgconn.FieldDescription {
	return peek(r, pgx.Rows.FieldDescriptions, r.fields)
}

func (r *rows) TypeMap() *pgtype.Map {
	if types := peek(r, pgx.Rows.TypeMap, nil); types != nil {
		return types
	}
	return pgtype.NewMap()
}

func (r *rows) Conn() (conn *pgx.Conn) {
	if !r.closed {
		conn, _ = r.loan.expose()
	}
	return conn
}

// A row is rows of which only the first is wanted.
type row rows

func (r *row) Scan(dest ...any) error { return (*rows)(r).scanFirst(dest) }

func (r *rows) scanFirst(dest []any) (err error) {
	err = pgx.ErrNoRows
	r.use(func() bool {
		for _, d := range dest {
			if _, borrowed := d.(*pgtype.DriverBytes); borrowed {
				err = errors.New("cannot scan into *pgtype.DriverBytes from QueryRow") // as pgx says
				return true
			}
		}
		if r.Rows.Next() {
			err = r.Rows.Scan(dest...)
		}
		return true
	})
	return cmp.Or(r.err, err)
}
