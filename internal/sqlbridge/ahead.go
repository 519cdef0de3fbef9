package sqlbridge

import (
	"bytes"
	"database/sql/driver"
	"io"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool/internal/readahead"
)

// This file makes rows a [readahead.Source].

// A step is one move through a result that has been read ahead: a call of Next, or of NextResultSet.
type step struct {
	row        []driver.Value
	err        error
	columns    *columns
	beginsSet  bool // the call was NextResultSet
	hasNextSet bool // it has reached the end of a set, and another follows
}

func (s *step) isLast() bool { return s.err != nil && !s.hasNextSet }

// About what a step, a value and a column's description take, beside their bytes.
const stepBytes, valueBytes, columnBytes = 96, 40, 96

// A position says where the driver's rows stand.
type position uint8

const (
	inSet       position = iota
	betweenSets          // a set has ended, and another follows
	atEnd                // a set has ended, and none is known to follow
)

// A cursor is the state of the driver's rows. The queue lets either the reader or the goroutine that reads ahead use it.
type cursor struct {
	position position
	failed   bool           // the driver has given an error, after which it has nothing more to read
	leftRow  []driver.Value // which the driver has given, but which could not be read ahead; or nil
	scratch  []driver.Value
	columns  *columns // as the driver has last described them

	// These are set once all has been read ahead.
	failure, closeErr error

	onlyReads atomic.Bool // see backend.Info.OnlyReads
}

// Present implements [readahead.Source].
func (r *rows) Present() (s step, outcome readahead.Outcome) {
	if r.position == atEnd {
		return s, readahead.Later // the reader is about to close the rows, or to ask for another set
	}
	outcome = readahead.Never
	_ = r.call(func() error { // the reader will get the same error
		if onlyReads := r.loan.Conn.info.OnlyReads; onlyReads != nil {
			r.onlyReads.Store(onlyReads())
		}
		s.columns = r.describe()
		if r.position == betweenSets {
			s.err, s.hasNextSet = io.EOF, true
		}
		if s.columns != nil {
			r.columns, outcome = s.columns, readahead.More
		}
		return nil
	})
	return s, outcome
}

// Fetch implements [readahead.Source].
func (r *rows) Fetch(fits func(int) bool) (s step, outcome readahead.Outcome) {
	if !fits(stepBytes) {
		return s, readahead.Later
	}
	if err := r.call(func() error {
		s, outcome = r.nextStep(fits)
		return nil
	}); err != nil {
		s, outcome = step{err: err, columns: r.columns}, readahead.More
	}
	if outcome != readahead.More || !s.isLast() {
		return s, outcome
	}
	if !isEOF(s.err) {
		r.failure = s.err
	}
	r.closeErr = r.call(r.close)
	r.loan.endEarly()
	return s, readahead.Last
}

// Abandon implements [readahead.Source].
func (r *rows) Abandon() { r.loan.discard() }

// nextStep makes the driver's next move, unless an earlier call has made it and could not copy what came of it.
func (r *rows) nextStep(fits func(int) bool) (step, readahead.Outcome) {
	s := step{columns: r.columns}
	switch {
	case r.position == betweenSets:
		r.position, s.beginsSet = inSet, true
		s.err = r.note(r.raw.(driver.RowsNextResultSet).NextResultSet())
		if s.err != nil {
			return s, readahead.More
		}
		// The driver has already moved to the next result set, so the step is kept even if its columns cannot be described.
		r.columns = r.describe()
		if r.columns == nil {
			r.columns = unknownColumns(r.raw.Columns())
		}
		s.columns = r.columns
		return s, readahead.More
	case r.leftRow == nil:
		r.scratch = slices.Grow(r.scratch[:0], len(r.columns.names))[:len(r.columns.names)]
		s.err = r.note(r.raw.Next(r.scratch))
		if s.err != nil {
			s.hasNextSet = isEOF(s.err) && r.driverHasNextSet()
			r.position = betweenSets // or else no step follows
			return s, readahead.More
		}
		r.leftRow = r.scratch
	}
	return r.copyRow(fits)
}

func (r *rows) copyRow(fits func(int) bool) (step, readahead.Outcome) {
	described := r.describe()
	if described == nil {
		return step{}, readahead.Never
	}
	size := valueBytes * len(r.leftRow)
	if described != r.columns {
		size += columnBytes * len(described.types)
	}
	for _, value := range r.leftRow {
		switch value := value.(type) {
		case []byte:
			size += len(value)
		case string:
			size += len(value)
		default:
			if !canCopy(value) {
				return step{}, readahead.Never
			}
		}
	}
	if !fits(size) {
		return step{}, readahead.Later
	}
	row := slices.Clone(r.leftRow)
	for i, value := range row {
		if b, ok := value.([]byte); ok {
			row[i] = bytes.Clone(b)
		}
	}
	r.columns, r.leftRow = described, nil
	return step{row: row, columns: described}, readahead.More
}

// canCopy reports whether value is known to outlast the driver's next call, once any bytes have been copied.
func canCopy(value driver.Value) bool {
	switch value.(type) {
	case nil, int64, float64, bool, string, []byte, time.Time:
		return true
	}
	t := reflect.TypeOf(value)
	for t.Kind() == reflect.Array {
		t = t.Elem()
	}
	return reflect.Bool <= t.Kind() && t.Kind() <= reflect.Complex128
}

// describe returns what the driver now says of the columns, which is r.columns if that has not changed. It
// returns nil if the driver panics, as some do for a type that they do not know. Under database/sql the reader might never have asked for the types.
func (r *rows) describe() (described *columns) {
	defer func() { _ = recover() }()
	names := r.raw.Columns()
	types := make([]columnType, len(names))
	for i := range types {
		types[i] = columnTypeOf(r.raw, i)
	}
	if old := r.columns; old != nil && slices.Equal(old.names, names) && slices.Equal(old.types, types) {
		return old
	}
	return &columns{slices.Clone(names), types}
}

func unknownColumns(names []string) *columns {
	return &columns{slices.Clone(names), slices.Repeat([]columnType{columnTypeOf(nil, 0)}, len(names))}
}
