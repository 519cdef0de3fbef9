package dialkit

import (
	"context"
	"fmt"

	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// Some errors end a whole transaction, such as a deadlock on MySQL or an interrupt on SQLite. The drivers do not notice, so each later
// statement would commit by itself. After any error, the server is therefore asked whether the transaction is still open.

// A transaction is one that BeginTx has begun.
type transaction struct {
	open    bool  // as far as its user knows
	failure error // the latest error that the server has not been asked about, or the one that has ended it
	ended   bool  // by the server
}

// TxBegun follows the driver's BeginTx.
func (c *Conn) TxBegun() { c.tx = transaction{open: true} }

// TxIsOpen reports whether the user has yet to end a transaction of BeginTx.
func (c *Conn) TxIsOpen() bool { return c.tx.open }

// ForgetTx takes the place of EndTx before a rollback that does no harm outside a transaction.
func (c *Conn) ForgetTx() { c.tx = transaction{} }

// EndTx precedes a commit or a rollback. It returns an error if the server has ended the transaction, or cannot say.
func (c *Conn) EndTx(ctx context.Context) error {
	defer c.ForgetTx()
	return c.checkTx(ctx, "")
}

func (c *Conn) checkTx(ctx context.Context, query string) error {
	t := &c.tx
	switch {
	case t.failure == nil:
		return nil
	case t.ended:
	case sqltext.StartsWith(query, "SHOW") && !sqltext.MaybeSeveral(query):
		return nil // it writes nothing, and asking first would replace what SHOW WARNINGS is to show
	default:
		open, err := c.InTx(ctx)
		if err != nil {
			return fmt.Errorf("the transaction may have ended after an earlier error: %w: %w", t.failure, err)
		} else if open {
			t.failure = nil
			return nil
		}
		t.ended = true
	}
	return fmt.Errorf("the server has ended the transaction after an earlier error: %w", t.failure)
}
