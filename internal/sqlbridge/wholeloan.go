package sqlbridge

import (
	"context"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// checkBeforeSending returns an error if the statement must not be sent.
func (l *loan) checkBeforeSending(ctx context.Context, st statement) error {
	if st.isWholeLoan && sqltext.Begins(st.query) {
		return backend.ErrLeavesTxOpen
	}
	err := ctx.Err()
	if err != nil && !st.isWholeLoan {
		// The statement that is refused may be one that frees a lock or resets a role, so the
		// session is closed. Plain drivers do the same.
		l.mustClose.Store(true)
	}
	return err
}

// checkNothingLeft follows a statement that is all of its loan. The Conn must be locked.
func (l *loan) checkNothingLeft(ctx context.Context) error {
	if err := l.Conn.session.CheckNothingLeft(ctx); err != nil {
		return err
	}
	return l.checkSettingsKept(ctx)
}
