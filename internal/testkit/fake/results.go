package fake

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"reflect"
	"time"
)

// A ResultSet is one part of the answer to a query.
type ResultSet struct {
	Rows  [][]driver.Value // all of one length
	Delay time.Duration    // before each row
	Err   error            // follows the rows, unless it is nil
}

// Answering is a driver's connection that answers every query with the same result sets.
type Answering struct {
	Full
	Sets []ResultSet
}

// QueryContext implements driver.QueryerContext.
func (a Answering) QueryContext(ctx context.Context, query string, _ []driver.NamedValue) (driver.Rows, error) {
	if err := a.call(ctx, "query", query); err != nil {
		return nil, err
	}
	return &resultSets{conn: a.Minimal, ctx: ctx, sets: a.Sets, buffer: make([]byte, 1024)}, nil
}

// CheckNamedValue removes the argument Option.
func (Answering) CheckNamedValue(arg *driver.NamedValue) error {
	if _, is := arg.Value.(Option); is {
		return driver.ErrRemoveArgument
	}
	return nil
}

// An Option is an argument that is meant for the driver.
type Option struct{}

// resultSets are as awkward as real drivers' rows. They reuse their buffer, their columns' types follow
// the present row, and they report the errors of the rows that they skip.
type resultSets struct {
	conn   *Minimal
	ctx    context.Context
	sets   []ResultSet
	sent   int
	row    []driver.Value
	buffer []byte
}

func (r *resultSets) Columns() (names []string) {
	for i := range append(r.sets[0].Rows, []driver.Value{nil})[0] {
		names = append(names, fmt.Sprint("column ", i, " of set ", -len(r.sets)))
	}
	return names
}

func (r *resultSets) Next(dest []driver.Value) error {
	defer r.conn.enter("next")()
	clear(r.buffer)
	set := r.sets[0]
	if r.sent == len(set.Rows) {
		return r.skipRest(io.EOF)
	}
	if set.Delay > 0 {
		if err := Take(set.Delay)(r.ctx); err != nil {
			return err
		}
	}
	r.row = set.Rows[r.sent]
	r.sent++
	unused := r.buffer
	for i, value := range r.row {
		dest[i] = value
		if b, ok := value.([]byte); ok && len(b) <= len(unused) {
			dest[i], unused = unused[:copy(unused, b)], unused[len(b):]
		}
	}
	return nil
}

// skipRest returns the error of the present set, which ends the result, or else otherwise.
func (r *resultSets) skipRest(otherwise error) error {
	err := r.sets[0].Err
	if err == nil {
		return otherwise
	}
	r.sets, r.sent = []ResultSet{{}}, 0
	return err
}

func (r *resultSets) HasNextResultSet() bool { return len(r.sets) > 1 }

func (r *resultSets) NextResultSet() error {
	defer r.conn.enter("the next set")()
	return r.nextSet()
}

func (r *resultSets) nextSet() error {
	if err := r.skipRest(nil); err != nil {
		return err
	}
	if len(r.sets) == 1 {
		return io.EOF
	}
	r.sets, r.sent, r.row = r.sets[1:], 0, nil
	return nil
}

func (r *resultSets) Close() (err error) {
	defer r.conn.enter("a result's close")()
	clear(r.buffer)
	for err == nil {
		err = r.nextSet()
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (r *resultSets) ColumnTypeScanType(i int) reflect.Type {
	if r.row == nil {
		return nil
	}
	return reflect.TypeOf(r.row[i])
}

func (r *resultSets) ColumnTypeDatabaseTypeName(i int) string {
	return fmt.Sprint("TYPE", i, len(r.sets))
}
func (r *resultSets) ColumnTypeLength(i int) (int64, bool)  { return int64(i), i%2 == 0 }
func (r *resultSets) ColumnTypeNullable(i int) (bool, bool) { return i%2 == 1, true }

func (r *resultSets) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	return int64(i + 1), int64(i), true
}
