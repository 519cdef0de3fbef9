package sqlbridge

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"io"
	"time"

	"github.com/connectionpool/connectionpool/internal/list"
	"github.com/connectionpool/connectionpool/internal/readahead"
)

// rows guards a driver's rows. It has every optional method, and where the
// driver lacks one it answers as database/sql would have assumed.
//
// Each method first asks the queue whether its answer has been read ahead. ahead.go has the other end of that queue.
type rows struct {
	loan      *loan
	raw       driver.Rows
	ctx       context.Context
	binding   *binding
	deadline  contextWatch
	endsLoan  bool
	query     string
	statement *prepared // or nil
	link      list.Link[rows]

	queue readahead.Queue[step]
	cursor

	// These are the reader's alone.
	bytes     []byte // of the row that it has reached
	sawSetEnd bool   // Next has given io.EOF
	sawError  bool
}

// heldRows are what database/sql holds. Nothing of the pool's refers to them, so it can tell when they have been forgotten.
type heldRows struct {
	*rows
	anchor readahead.Anchor
}

// forReader returns r for database/sql, and lets it be read ahead if it is all of its loan.
func (r *rows) forReader() driver.Rows {
	held := &heldRows{rows: r}
	result, scansItself := withColumnScanner(held)
	if r.endsLoan {
		r.queue.Open(r, r.loan.budget, &held.anchor, r.loan.stack)
		if scansItself || r.loan.hasOutputs {
			r.queue.Stop()
		}
		r.loan.showResult(&r.queue.Result)
	}
	return result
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
	if err == nil || isEOF(err) {
		return err
	}
	c := r.loan.Conn
	r.failed = true
	return c.noteError(r.ctx, r.query, c.session.Explain(err))
}

// isEOF is as strict as database/sql, which takes a wrapped io.EOF for a failure.
func isEOF(err error) bool { return err == io.EOF } //nolint:errorlint // as its comment says

func (r *rows) Next(dest []driver.Value) (err error) {
	reach := r.queue.Next
	if r.sawSetEnd {
		reach = r.queue.Enter // only NextResultSet moves on from there
	}
	if s := reach(); s != nil {
		copy(dest, s.row)
		err = s.err
	} else {
		err = r.call(func() error { return r.nextFromDriver(dest) })
		r.queue.Leave()
	}
	r.sawSetEnd, r.sawError = isEOF(err), err != nil && !isEOF(err)
	return err
}

func (r *rows) nextFromDriver(dest []driver.Value) error {
	if r.leftRow != nil {
		copy(dest, r.leftRow)
		r.leftRow = nil
	} else if err := r.raw.Next(dest); err != nil {
		r.position = atEnd
		return r.note(err)
	}
	// Scan and sql.RawBytes read dest outside any call, when the driver may be reusing its
	// buffer: the pool may be closing the connection, or reading ahead.
	r.position, r.bytes = inSet, r.bytes[:0]
	for i, value := range dest {
		if b, ok := value.([]byte); ok && len(b) > 0 {
			start := len(r.bytes)
			r.bytes = append(r.bytes, b...)
			dest[i] = r.bytes[start:len(r.bytes):len(r.bytes)]
		} else if r.endsLoan && !canCopy(value) {
			r.queue.Stop()
		}
	}
	return nil
}

func (r *rows) HasNextResultSet() (has bool) {
	if s := r.queue.Enter(); s != nil {
		return s.hasNextSet
	}
	defer r.queue.Leave()
	_ = r.call(func() error { // if the rows were cut short, Close says so
		has = r.driverHasNextSet()
		if has && r.position == atEnd {
			r.position = betweenSets
		}
		return nil
	})
	return has
}

func (r *rows) driverHasNextSet() bool {
	sets, ok := r.raw.(driver.RowsNextResultSet)
	return ok && sets.HasNextResultSet()
}

func (r *rows) NextResultSet() error {
	sets, ok := r.raw.(driver.RowsNextResultSet)
	if !ok {
		return io.EOF
	}
	r.sawSetEnd = false
	for s := r.queue.Next(); s != nil; s = r.queue.Next() {
		if s.beginsSet || s.isLast() {
			r.sawError = s.err != nil && !isEOF(s.err)
			return s.err
		}
	}
	defer r.queue.Leave()
	return r.call(func() error {
		r.position, r.leftRow = inSet, nil
		if r.loan.Conn.info.DrainRows {
			if err := r.skipSet(); err != nil {
				return r.note(err)
			}
		}
		return r.note(sets.NextResultSet())
	})
}

func (r *rows) Close() error {
	onlyReads := false
	if r.loan.Conn.info.OnlyReads != nil {
		r.queue.Stop() // so that the answer no longer changes
		onlyReads = r.onlyReads.Load()
	}
	if onlyReads { // the row that is being read ahead may take for ever, and nobody wants it
		defer time.AfterFunc(Grace, r.loan.discard).Stop()
	}
	switch finished := r.queue.Close(); {
	case onlyReads && (r.failure != nil || !finished && r.loan.ended.Load()):
		return nil
	case finished && r.sawError:
		return r.closeErr
	case finished: // most drivers read the rest when they close, and report what has failed there, such as a commit
		return cmp.Or(r.failure, r.closeErr)
	}
	if r.endsLoan {
		defer r.loan.end()
	}
	return r.call(r.close)
}

func (r *rows) close() error {
	c := r.loan.Conn
	r.link.Remove()
	err := r.note(r.closeRaw())
	if err == nil && r.endsLoan {
		err = r.loan.checkNothingLeft(r.ctx)
	}
	r.deadline.stop()
	c.finish(r.statement, r.binding)
	return err
}

// skipSet reads the rest of the present set.
func (r *rows) skipSet() (err error) {
	for dest := make([]driver.Value, len(r.raw.Columns())); err == nil; {
		err = r.raw.Next(dest)
	}
	if isEOF(err) {
		return nil
	}
	return err
}

func (r *rows) closeRaw() (err error) {
	for more := r.loan.Conn.info.DrainRows && !r.failed; more; {
		err = r.skipSet()
		more = err == nil && r.driverHasNextSet()
		if more {
			err = r.raw.(driver.RowsNextResultSet).NextResultSet()
			more = err == nil
		}
	}
	if isEOF(err) {
		err = nil
	}
	return cmp.Or(err, r.raw.Close())
}
