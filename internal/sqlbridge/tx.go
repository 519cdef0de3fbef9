package sqlbridge

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/drivercall"
	"github.com/connectionpool/connectionpool/internal/list"
)

// A tx is a loan's open transaction.
type tx struct {
	loan     *loan
	raw      driver.Tx
	ctx      context.Context
	binding  *binding // drivers use the context of Begin until the transaction ends
	deadline contextWatch
	link     list.Link[tx]
}

func (l *loan) begin(ctx context.Context, opts driver.TxOptions) (result driver.Tx, err error) {
	err = l.call(func() error {
		c := l.Conn
		bound, b := c.bind(ctx)
		raw, err := drivercall.Begin(bound, c.raw, opts)
		if c.noteError(bound, "", err) != nil {
			if c.cancelled && c.info.Plain {
				c.worsenVerdict(backend.Unfit) // the server may have begun all the same
			}
			b.release()
			return err
		}
		t := &tx{loan: l, raw: raw, ctx: bound, binding: b}
		t.deadline.start(ctx, l)
		t.link.Item = t
		c.txs.PushBack(&t.link)
		result = t
		return nil
	})
	return result, err
}

func (t *tx) Commit() error {
	sent := false
	err := t.loan.call(func() error {
		sent = t.ctx.Err() == nil
		return t.end(true)
	})
	c := t.loan.Conn
	if sent && err != nil && (c.life.Err() != nil || !c.info.Plain && t.ctx.Err() != nil && errors.Is(err, t.ctx.Err())) {
		return backend.NoAnswer(err)
	}
	return err
}

func (t *tx) Rollback() error { return t.loan.call(func() error { return t.end(false) }) }

func (t *tx) end(commit bool) error {
	c := t.loan.Conn
	if !t.link.Linked() { // both the pool and database/sql may end it
		return sql.ErrTxDone
	}
	defer t.binding.release()
	defer t.deadline.stop()
	t.link.Remove()
	end := t.raw.Rollback
	if commit {
		end = t.raw.Commit
	}
	err := c.noteError(t.ctx, "", end())
	// After an error the transaction may still be open, so the connection is closed. That is
	// needless if the session can check, or if the server itself has answered.
	if _, refused := errors.AsType[serverError](err); err != nil && c.info.Plain && !refused {
		c.worsenVerdict(backend.Unfit)
	}
	return err
}

// A serverError is how PostgreSQL's drivers report what the server has answered.
type serverError interface {
	error
	SQLState() string
}

// endTx ends the loan's transaction without going through database/sql. See callbacks.go.
func (l *loan) endTx(commit bool) error {
	if l.ended.Load() {
		return sql.ErrTxDone
	}
	var t *tx
	if err := l.call(func() error {
		if t = l.Conn.txs.Front(); t == nil {
			return sql.ErrTxDone
		}
		for r := range l.Conn.rows.All {
			_ = r.close() // an error that matters fails the commit too
		}
		return nil
	}); err != nil {
		return err
	}
	if commit {
		return t.Commit()
	}
	return t.Rollback()
}
