package sqlbridge

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"reflect"

	"github.com/connectionpool/connectionpool/internal/list"
)

// rows guards a driver's rows. It has every optional method, and where the
// driver lacks one it answers as database/sql would have assumed.
type rows struct {
	loan        *loan
	raw         driver.Rows
	ctx         context.Context
	binding     binding
	deadline    contextWatch
	mustCheckTx bool // the statement is all of the loan, and may have begun a transaction
	query       string
	statement   *prepared // or nil
	columns     []string
	bytes       []byte
	link        list.Link[rows]
}

func (r *rows) open() driver.Rows {
	r.link.Item = r
	r.loan.Conn.rows.PushBack(&r.link)
	r.columns = r.raw.Columns()
	return withColumnScanner(r)
}

// call runs f on the driver's rows, if they are still open.
func (r *rows) call(f func() error) error {
	return r.loan.call(func() error {
		if !r.link.Linked() {
			return sql.ErrTxDone
		}
		return f()
	})
}

// note records an error from moving through the rows, and returns it.
func (r *rows) note(err error) error {
	if err == io.EOF { //nolint:errorlint // drivers must return it bare
		return err
	}
	c := r.loan.Conn
	if err != nil && c.traits.Explain != nil {
		err = c.traits.Explain(err)
	}
	return c.noteError(r.ctx, r.query, err)
}

func (r *rows) Columns() []string { return r.columns }

func (r *rows) Next(dest []driver.Value) error {
	return r.call(func() error {
		if err := r.raw.Next(dest); err != nil {
			return r.note(err)
		}
		// Scan and sql.RawBytes read dest outside any call, when the pool may be
		// closing the connection and the driver reusing its buffer.
		r.bytes = r.bytes[:0]
		for i, value := range dest {
			if b, ok := value.([]byte); ok && len(b) > 0 {
				start := len(r.bytes)
				r.bytes = append(r.bytes, b...)
				dest[i] = r.bytes[start:len(r.bytes):len(r.bytes)]
			}
		}
		return nil
	})
}

func (r *rows) Close() error { return r.call(r.close) }

func (r *rows) close() error {
	c := r.loan.Conn
	r.link.Remove()
	err := r.note(r.closeRaw())
	if err == nil && r.mustCheckTx && c.traits.Keeper.CheckTx(r.ctx) {
		err = ErrLeavesTxOpen
	}
	r.deadline.stop()
	c.finish(r.statement, r.binding)
	return err
}

func (r *rows) closeRaw() (err error) {
	for more := r.loan.Conn.traits.DrainRows; more; {
		dest := make([]driver.Value, len(r.raw.Columns()))
		for err == nil {
			err = r.raw.Next(dest)
		}
		if sets := r.raw.(driver.RowsNextResultSet); errors.Is(err, io.EOF) && sets.HasNextResultSet() {
			err = sets.NextResultSet()
		}
		more = err == nil
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return cmp.Or(err, r.raw.Close())
}

func (r *rows) HasNextResultSet() (has bool) {
	ifSupported(r, func(raw driver.RowsNextResultSet) { has = raw.HasNextResultSet() })
	return has
}

func (r *rows) NextResultSet() error {
	raw, ok := r.raw.(driver.RowsNextResultSet)
	if !ok {
		return io.EOF
	}
	return r.call(func() error {
		err := r.note(raw.NextResultSet())
		if err == nil {
			r.columns = raw.Columns()
		}
		return err
	})
}

// ifSupported calls f if the driver's rows have the optional interface I. It has no
// error to return: if the rows were cut short, Next or Close says so.
func ifSupported[I driver.Rows](r *rows, f func(I)) {
	if raw, ok := r.raw.(I); ok {
		_ = r.call(func() error {
			f(raw)
			return nil
		})
	}
}

func (r *rows) ColumnTypeScanType(i int) reflect.Type {
	t := reflect.TypeFor[any]()
	ifSupported(r, func(raw driver.RowsColumnTypeScanType) { t = raw.ColumnTypeScanType(i) })
	return t
}

func (r *rows) ColumnTypeDatabaseTypeName(i int) (name string) {
	ifSupported(r, func(raw driver.RowsColumnTypeDatabaseTypeName) { name = raw.ColumnTypeDatabaseTypeName(i) })
	return name
}

func (r *rows) ColumnTypeLength(i int) (length int64, ok bool) {
	ifSupported(r, func(raw driver.RowsColumnTypeLength) { length, ok = raw.ColumnTypeLength(i) })
	return length, ok
}

func (r *rows) ColumnTypeNullable(i int) (nullable, ok bool) {
	ifSupported(r, func(raw driver.RowsColumnTypeNullable) { nullable, ok = raw.ColumnTypeNullable(i) })
	return nullable, ok
}

func (r *rows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	ifSupported(r, func(raw driver.RowsColumnTypePrecisionScale) { precision, scale, ok = raw.ColumnTypePrecisionScale(i) })
	return precision, scale, ok
}
