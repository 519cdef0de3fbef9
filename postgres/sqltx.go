package postgres

import (
	"context"
	"database/sql/driver"

	"github.com/jackc/pgx/v5"
)

func (c *conn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	if err := c.beforeTxStatement(ctx); err != nil {
		return nil, err
	}
	if _, err := c.Conn.BeginTx(ctx, opts); err != nil {
		return nil, c.explain(err)
	}
	return sqlTx{ctx, c}, nil
}

// beforeTxStatement precedes BEGIN and COMMIT. It refuses a context that has ended, since pgx
// would close the connection.
func (c *conn) beforeTxStatement(ctx context.Context) error {
	if err := c.beforeStatement(ctx); err != nil {
		return err
	}
	c.timedOut = c.timedOut || ctx.Err() != nil
	return ctx.Err()
}

type sqlTx struct {
	ctx  context.Context
	conn *conn
}

func (t sqlTx) Rollback() error { return t.conn.rollBack(t.ctx) }

func (t sqlTx) Commit() error {
	return t.conn.commit(t.ctx, func(ctx context.Context) error {
		tag, err := t.conn.pgx.Exec(ctx, "commit")
		if err == nil && tag.String() == "ROLLBACK" {
			return pgx.ErrTxCommitRollback
		}
		return err
	})
}

// commit calls send, and sees to it that the transaction is over whatever comes of that.
func (c *conn) commit(ctx context.Context, send func(context.Context) error) error {
	err := c.beforeTxStatement(ctx)
	if err == nil {
		err = c.explain(send(ctx))
	}
	c.rollback = err != nil && (c.wire.Recovering() || c.pg.TxStatus() != 'I')
	return err
}

// rollBack ends the transaction. If the caller is out of time it returns at once, and the
// rollback is sent before anything else runs in the session.
func (c *conn) rollBack(ctx context.Context) (err error) {
	c.rollback = true
	if ctx.Err() != nil || c.wire.Recovering() {
		c.timedOut = true
		return nil
	}
	c.wire.SpareSession(!c.exposed && !c.pooled)
	_, err = c.pgx.Exec(ctx, "rollback")
	c.rollback = err != nil
	return c.explain(err)
}
