package sqlbridge

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"

	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/list"
)

// A tx is a session's open transaction.
type tx struct {
	session *session
	raw     driver.Tx
	ctx     context.Context
	binding binding // drivers use the context of Begin until the transaction ends
	watch   watch
	link    list.Link[tx]
}

func (s *session) begin(ctx context.Context, opts driver.TxOptions) (result driver.Tx, err error) {
	err = s.call(func() error {
		c := s.Conn
		bound, b := c.bind(ctx)
		raw, err := beginOn(bound, c.raw, opts)
		if c.noteError(bound, "", err) != nil {
			if c.cancelled && c.traits.Keeper == nil {
				c.judge(lend.Unfit) // the server may have begun all the same
			}
			b.release()
			return err
		}
		t := &tx{session: s, raw: raw, ctx: bound, binding: b}
		t.watch.start(ctx, s)
		t.link.Item = t
		c.txs.PushBack(&t.link)
		result = t
		return nil
	})
	return result, err
}

func (t *tx) Commit() error   { return t.session.call(func() error { return t.end(true) }) }
func (t *tx) Rollback() error { return t.session.call(func() error { return t.end(false) }) }

func (t *tx) end(commit bool) error {
	c := t.session.Conn
	defer t.binding.release()
	defer t.watch.stop()
	t.link.Remove()
	end := t.raw.Rollback
	if commit {
		end = t.raw.Commit
	}
	err := c.noteError(t.ctx, "", end())
	// A keeper can tell whether the transaction is over, and so can the server's own refusal.
	if _, refused := errors.AsType[serverError](err); err != nil && c.traits.Keeper == nil && !refused {
		c.judge(lend.Unfit)
	}
	return err
}

// A serverError is how PostgreSQL's drivers report what the server has answered.
type serverError interface {
	error
	SQLState() string
}

// endTx ends the session's transaction behind database/sql's back.
func (s *session) endTx(commit bool) error {
	if s.ended.Load() {
		return sql.ErrTxDone
	}
	return s.call(func() error {
		t := s.Conn.txs.Front()
		if t == nil {
			return sql.ErrTxDone
		}
		for r := range s.Conn.rows.All {
			_ = r.close() // an error that matters fails the commit too
		}
		return t.end(commit)
	})
}
