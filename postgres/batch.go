package postgres

import (
	"cmp"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/postgres/internal/pgsession"
)

var errBatchClosed = errors.New("batch already closed") // as pgx says

// A batch wraps pgx's batch results.
type batch struct {
	pgx.BatchResults
	loan     *dbLoan
	ctx      context.Context
	endsLoan bool // the loan ends with it, unless it has begun a transaction
	tx       *tx  // which it has begun, or nil

	last   *rows
	closed bool
	err    error
}

// sendBatch sends b inside a transaction, or on the connection itself if that is nil.
func (l *dbLoan) sendBatch(ctx context.Context, b *pgx.Batch, in *tx) pgx.BatchResults {
	results := &batch{loan: l, ctx: ctx, endsLoan: in == nil && !l.untilRelease}
	if err := l.send(ctx, "", func() error {
		return l.session.Batch(ctx, b, func() {
			if in != nil {
				results.BatchResults = in.Tx.SendBatch(ctx, b)
			} else {
				results.BatchResults = l.session.Pgx().SendBatch(ctx, b)
			}
		})
	}); err != nil {
		if results.endsLoan {
			l.end()
		}
		return pgx.FailedBatchResults(b, err)
	}
	if raw := results.BatchResults.Tx(); raw != nil && in == nil {
		results.tx = l.newTx(ctx, raw)
	}
	return results
}

// next runs f, which moves on from the last result.
func (b *batch) next(f func() error) error {
	if b.closed {
		return cmp.Or(b.err, errBatchClosed)
	}
	if b.last != nil {
		b.last.Close()
	}
	return b.loan.call(func() error { return b.loan.noteError(b.ctx, f()) })
}

func (b *batch) Exec() (tag pgconn.CommandTag, err error) {
	err = b.next(func() (err error) {
		tag, err = b.BatchResults.Exec()
		return err
	})
	return tag, err
}

func (b *batch) Query() (pgx.Rows, error) {
	r := b.query()
	return r, r.err
}

func (b *batch) QueryRow() pgx.Row { return (*row)(b.query()) }

func (b *batch) query() *rows {
	r := &rows{loan: b.loan, ctx: b.ctx}
	if err := b.next(func() error { return r.open(b.BatchResults.Query()) }); err != nil {
		return failedRows(err)
	}
	b.last = r
	return r
}

func (b *batch) Close() error {
	if b.closed {
		return b.err
	}
	inTx := false
	b.err = b.next(func() error {
		err := b.BatchResults.Close()
		inTx = b.loan.session.InTx()
		if err == nil && b.endsLoan && b.tx == nil {
			return b.loan.session.CheckNothingLeft(b.ctx)
		}
		return err
	})
	b.closed = true
	if b.tx != nil && !inTx {
		_ = b.tx.end(b.ctx, func(*pgsession.Session) error { return nil })
	} else if b.tx == nil && b.endsLoan {
		b.loan.end()
	}
	return b.err
}

func (b *batch) Tx() pgx.Tx {
	if b.tx == nil {
		return b.BatchResults.Tx()
	}
	return b.tx
}
