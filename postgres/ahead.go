package postgres

import (
	"bytes"
	"runtime"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/connectionpool/connectionpool/internal/readahead"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
	"github.com/connectionpool/connectionpool/postgres/internal/pgxcompat"
)

// This file makes rows a [readahead.Source], and decodes the rows that have been read ahead.

// A keptRow is a row that has been read ahead, as the server has sent it.
type keptRow struct {
	values [][]byte
	isEnd  bool // it stands for the end of the result
}

// About what a row and a value take, beside their bytes.
const rowBytes, valueBytes = 64, 24

// A cursor is the state of pgx's rows. The queue lets either the reader or the goroutine that reads ahead change it.
type cursor struct {
	rowIsLeft   bool     // pgx has reached a row that could not be read ahead, and the reader has not
	bytes       []byte   // of the row that the reader has reached
	shownValues [][]byte // what RawValues has last returned

	// Each of these is set once.
	fields    []pgconn.FieldDescription
	hasFields bool
	types     *pgtype.Map // for the rows that have been read ahead
	finalTag  pgconn.CommandTag
	finalErr  error
}

// heldRows are what the caller of DB.Query holds. Nothing of the pool's refers to them, so it can tell when they have
// been forgotten. A call may be their last use, so the methods that can wait keep them alive until they return.
type heldRows struct {
	*rows
	anchor readahead.Anchor
}

// Rows count as forgotten only once all of their slab are unreachable, so it is small.
var heldRowsSlabs = slabs[heldRows]{size: 32}

// forReader lets r, which are all of their loan, be read ahead.
func (r *rows) forReader() *heldRows {
	held := heldRowsSlabs.new()
	held.rows = r
	sqlbridge.OpenResult(&r.loan.direct, &r.queue, r, &held.anchor)
	return held
}

func (h *heldRows) Next() bool {
	defer runtime.KeepAlive(h)
	return h.rows.Next()
}

func (h *heldRows) Scan(dest ...any) error {
	defer runtime.KeepAlive(h)
	return h.rows.Scan(dest...)
}

func (h *heldRows) Values() ([]any, error) {
	defer runtime.KeepAlive(h)
	return h.rows.Values()
}

func (h *heldRows) Close() {
	defer runtime.KeepAlive(h)
	h.rows.Close()
}

// A heldRow is the same for DB.QueryRow.
type heldRow heldRows

func (h *heldRow) Scan(dest ...any) error {
	defer runtime.KeepAlive(h)
	return h.scanFirst(dest)
}

func (r *rows) nextFromPgx() bool {
	if r.rowIsLeft {
		r.rowIsLeft = false
		return true
	}
	return r.Rows.Next()
}

// copyBytes moves the present row out of pgx's buffer, since the caller may keep its bytes while later rows are read ahead.
func (r *rows) copyBytes() {
	if r.bytes == nil {
		r.bytes = r.loan.session.TakeRowBuffer()
	}
	r.bytes = appendValues(r.bytes[:0], r.Rows.RawValues())
}

// appendValues appends values to buffer, and has them point there.
func appendValues(buffer []byte, values [][]byte) []byte {
	buffer = slices.Grow(buffer, max(sizeOf(values), 1)) // never nil, since a nil value is NULL
	for i, value := range values {
		if value != nil {
			buffer = append(buffer, value...)
			values[i] = slices.Clip(buffer[len(buffer)-len(value):])
		}
	}
	return buffer
}

func sizeOf(values [][]byte) (size int) {
	for _, value := range values {
		size += len(value)
	}
	return size
}

// Present implements [readahead.Source].
func (r *rows) Present() (kept keptRow, outcome readahead.Outcome) {
	outcome = readahead.Never
	_ = r.loan.call(func() error { // the reader will get the same error
		r.keepFields()
		if r.types == nil {
			r.types = pgxcompat.CopyForScanning(r.Rows.TypeMap(), r.fields)
		}
		if r.types != nil {
			kept.values, outcome = slices.Clone(r.Rows.RawValues()), readahead.More
		}
		return nil
	})
	return kept, outcome
}

// Fetch implements [readahead.Source].
func (r *rows) Fetch(fits func(int) bool) (kept keptRow, outcome readahead.Outcome) {
	outcome = readahead.Last
	r.finalErr = r.loan.call(func() error {
		if !r.nextFromPgx() {
			return r.finish()
		}
		values := r.Rows.RawValues()
		if !fits(rowBytes + valueBytes*len(values) + sizeOf(values)) {
			r.rowIsLeft, outcome = true, readahead.Later
			return nil
		}
		kept.values, outcome = slices.Clone(values), readahead.More
		appendValues(nil, kept.values)
		return nil
	})
	if outcome == readahead.Last {
		kept.isEnd = true
		r.loan.direct.EndEarly()
	}
	return kept, outcome
}

// Abandon implements [readahead.Source].
func (r *rows) Abandon() { r.loan.direct.Abort(pgconn.ErrConnClosed) }

// panicAsError is deferred around a user's scanner or codec, whose panic is an error whether or not its row was read ahead.
func panicAsError(err *error) {
	if cause := recover(); cause != nil {
		*err = sqlbridge.PanicError(cause)
	}
}

// scanKept is pgx's Scan.
func (r *rows) scanKept(kept *keptRow, dest []any) (err error) {
	defer panicAsError(&err)
	if len(dest) == 1 && len(kept.values) == len(r.fields) {
		if scanner, ok := dest[0].(pgx.RowScanner); ok {
			return scanner.ScanRow(r)
		}
	}
	return pgx.ScanRow(r.types, r.fields, kept.values, dest...)
}

// decodeKept is pgx's Values.
func (r *rows) decodeKept(kept *keptRow) (_ []any, err error) {
	defer panicAsError(&err)
	if len(kept.values) != len(r.fields) {
		return nil, pgx.ScanRow(r.types, r.fields, kept.values) // which says so
	}
	values := make([]any, len(r.fields))
	for i, field := range r.fields {
		switch t, known := r.types.TypeForOID(field.DataTypeOID); {
		case kept.values[i] == nil:
		case known:
			values[i], err = t.Codec.DecodeValue(r.types, field.DataTypeOID, field.Format, kept.values[i])
			if err != nil {
				return nil, err
			}
		case field.Format == pgx.TextFormatCode:
			values[i] = string(kept.values[i])
		default:
			values[i] = bytes.Clone(kept.values[i])
		}
	}
	return values, nil
}
