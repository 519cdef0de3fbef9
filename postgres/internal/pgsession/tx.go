package pgsession

import (
	"context"
	"database/sql/driver"

	"github.com/jackc/pgx/v5"
)

// BeginTx implements driver.ConnBeginTx.
func (s *Session) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	if err := s.beforeTxStatement(ctx); err != nil {
		return nil, err
	}
	if _, err := s.Conn.BeginTx(ctx, opts); err != nil {
		return nil, s.Explain(err)
	}
	return sqlTx{ctx, s}, nil
}

// beforeTxStatement precedes BEGIN and COMMIT. It refuses a context that has ended, since pgx
// would close the connection.
func (s *Session) beforeTxStatement(ctx context.Context) error {
	if err := s.beforeRequest(ctx); err != nil {
		return err
	}
	s.NoteEnd(ctx)
	return ctx.Err()
}

type sqlTx struct {
	ctx     context.Context
	session *Session
}

func (t sqlTx) Rollback() error { return t.session.Rollback(t.ctx) }

func (t sqlTx) Commit() error {
	return t.session.Commit(t.ctx, func(ctx context.Context) error {
		tag, err := t.session.pgx.Exec(ctx, "commit")
		if err == nil && tag.String() == "ROLLBACK" {
			return pgx.ErrTxCommitRollback
		}
		return err
	})
}

// Commit calls send, and sees to it that the transaction is over whatever comes of that.
func (s *Session) Commit(ctx context.Context, send func(context.Context) error) error {
	err := s.beforeTxStatement(ctx)
	if err == nil {
		err = s.Explain(send(ctx))
	}
	s.mustRollBack = err != nil && (s.wire.Recovering() || s.pg.TxStatus() != 'I')
	return err
}

// Rollback ends the transaction. If the caller is out of time it returns at once, and the
// rollback is sent before anything else runs in the session.
func (s *Session) Rollback(ctx context.Context) (err error) {
	s.mustRollBack = true
	if ctx.Err() != nil || s.wire.Recovering() {
		s.loan.timedOut = true
		return nil
	}
	s.ready()
	_, err = s.pgx.Exec(ctx, "rollback")
	s.mustRollBack = err != nil
	return s.Explain(err)
}
