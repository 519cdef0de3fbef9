package sqlbridge

import (
	"context"
	"errors"

	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// A statement that is all of its loan must not begin a transaction. That would be rolled
// back, and the statements meant for it would each commit.

// ErrLeavesTxOpen is the error of a statement that is all of its loan and leaves a transaction open.
var ErrLeavesTxOpen = errors.New("connectionpool: the statement leaves a transaction open, which cannot outlast the call, " +
	"since the next may get another connection: use Begin, or WithDB for a migration tool")

// checkBeforeSending returns an error if the statement must not be sent.
func (l *loan) checkBeforeSending(ctx context.Context, st statement) error {
	if st.isWholeLoan && sqltext.Begins(st.query) {
		return ErrLeavesTxOpen
	}
	err := ctx.Err()
	if err != nil && !st.isWholeLoan {
		// The statement that is refused may be one that frees a lock or resets a role, so the
		// session is closed. Plain drivers do the same.
		l.mustClose.Store(true)
	}
	return err
}

// checkNoTxOpen follows a statement that is all of its loan. Only a bundled dialer's connection can be asked.
func (c *Conn) checkNoTxOpen(ctx context.Context) error {
	if keeper := c.traits.Keeper; keeper != nil && keeper.MaybeInTx() && keeper.CheckTx(ctx) {
		return ErrLeavesTxOpen
	}
	return nil
}
