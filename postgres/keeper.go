package postgres

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/pgwire"
	"github.com/connectionpool/connectionpool/internal/redact"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

const (
	// DISCARD ALL, less what would break pgx's prepared statements.
	resetSQL = `CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ALL; UNLISTEN *;
		SELECT pg_catalog.pg_advisory_unlock_all(); DISCARD TEMP; DISCARD SEQUENCES`

	// A connection handed straight on has had no time to die, and is spared a system call.
	peekAfter = 200 * time.Microsecond
	// unaskedTimeout is how long the rest of a message may take that has begun to arrive.
	unaskedTimeout = 100 * time.Millisecond
)

// over is a context with which pgx does only what needs no server.
var over = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// readOnly uses settings that the server reports unasked, from version 14 on.
func (c *conn) readOnly() bool {
	return c.pg.ParameterStatus("default_transaction_read_only") == "on" || c.pg.ParameterStatus("in_hot_standby") == "on"
}

// misplaced reports whether the session is likely to be on a server that has been demoted.
func (c *conn) misplaced() bool {
	if c.replica {
		return c.refusedWrite && dialkit.MayBeMisplaced(c.opened) && c.readOnly()
	}
	return !c.readOnlyMeant && c.readOnly()
}

func (c *conn) owes() bool { return c.wire.Recovering() || c.rollback || len(c.deallocate) > 0 }

// payDebts does what could not be done in its caller's time.
func (c *conn) payDebts(ctx context.Context) error {
	if err := c.wire.Recover(ctx); err != nil {
		return err
	}
	if c.pg.IsBusy() {
		return nil // pgx will say so
	}
	c.wire.SetGentle(false)
	if c.rollback && c.pg.TxStatus() != 'I' {
		if _, err := c.pgx.Exec(ctx, "rollback"); err != nil {
			return err
		}
	}
	for c.rollback = false; len(c.deallocate) > 0; c.deallocate = c.deallocate[1:] {
		if err := c.pgx.Deallocate(ctx, c.deallocate[0]); err != nil {
			return err
		}
	}
	if c.stalePlans && c.pg.TxStatus() == 'I' {
		c.stalePlans = false
		if err := c.prepareAnew(ctx); err != nil {
			c.wire.Interrupt() // pgx and the server no longer agree on what is prepared
			return err
		}
	}
	return nil
}

// forgetStatements empties pgx's caches, and leaves the server's to the caller.
func (c *conn) forgetStatements() {
	_ = c.pgx.DeallocateAll(over)
	c.generation++
	c.deallocate, c.stalePlans = nil, false
}

// prepareAnew follows a migration that has broken one cached statement, and so
// perhaps many. Those that the user has named are kept.
func (c *conn) prepareAnew(ctx context.Context) error {
	const query = "SELECT name, statement FROM pg_catalog.pg_prepared_statements WHERE NOT from_sql"
	prepared := c.pg.ExecParams(ctx, query, nil, nil, nil, nil).Read()
	if prepared.Err != nil {
		return prepared.Err
	}
	c.forgetStatements()
	for _, row := range prepared.Rows {
		name := string(row[0])
		if err := c.pg.Deallocate(ctx, name); err != nil {
			return err
		}
		if digest := name[strings.LastIndex(name, "_")+1:]; len(digest) != 48 || !strings.HasPrefix(name, "stmt") {
			_, _ = c.pgx.Prepare(ctx, name, string(row[1])) // if its table is gone, so is its use
		}
	}
	return nil
}

// Resume stands in for pgx's ResetSession, whose pings would double the pool's checks.
func (c *conn) Resume(ctx context.Context) error {
	if c.owes() {
		if err := c.payDebts(ctx); err != nil {
			return err
		}
	}
	if c.pg.IsClosed() || c.pg.TxStatus() != 'I' {
		return driver.ErrBadConn
	}
	// A server that speaks unasked has a notification, or is saying goodbye.
	for time.Since(c.returned) > peekAfter && pgwire.Readable(c.pg.Conn()) {
		if err := c.receiveUnasked(); err != nil {
			return err
		}
		if ctx.Err() != nil {
			break
		}
	}
	return nil
}

func (c *conn) receiveUnasked() error {
	ctx, cancel := context.WithTimeout(context.Background(), unaskedTimeout)
	defer cancel()
	c.wire.SetGentle(false)
	for more := true; more; more = c.pg.Frontend().ReadBufferLen() > 0 {
		if _, err := c.pg.ReceiveMessage(ctx); err != nil {
			c.wire.Interrupt()
			return err
		}
	}
	return nil
}

func (c *conn) NeedsPrime() bool { return c.dialer.resetSession && c.dialer.afterConnect != nil }

// Prime first undoes the hook's run after a dial or a switch, whose caller may have left.
func (c *conn) Prime(ctx context.Context) (bool, error) {
	if c.dirty {
		if err := c.clear(ctx); err != nil {
			return false, err
		}
	}
	return false, dialkit.HookError(c.runHook(ctx))
}

// runHook runs the hook for new sessions.
func (c *conn) runHook(ctx context.Context) error {
	hook := c.dialer.afterConnect
	if hook == nil {
		return nil
	}
	c.wire.SetGentle(false)
	before := c.readOnly()
	c.dirty, c.pinging = c.dialer.resetSession, false
	if err := hook(ctx, c.details, c.pgx); err != nil {
		return fmt.Errorf("after connect: %w", redact.Error(err, c.pgx.Config().Password))
	}
	if c.pg.TxStatus() != 'I' {
		return errors.New("after connect: the hook left a transaction open")
	}
	c.readOnlyMeant = c.readOnlyMeant || !before && c.readOnly()
	return nil
}

func (c *conn) MaybeInTx() bool           { return c.pg.TxStatus() != 'I' }
func (c *conn) InTx(context.Context) bool { return c.MaybeInTx() }

func (c *conn) Condition() sqlbridge.Condition {
	c.returned, c.exposed = time.Now(), false
	c.wire.SetBorrower(nil)
	switch {
	case c.pg.IsClosed():
		return sqlbridge.Lost
	case c.pg.IsBusy():
		return sqlbridge.Spoiled
	case c.owes():
		return sqlbridge.Recovering
	case c.pg.TxStatus() != 'I':
		return sqlbridge.Spoiled
	case c.dialer.resetSession || c.strayed:
		return sqlbridge.Cluttered
	case c.misplaced():
		return sqlbridge.Spoiled
	}
	c.refusedWrite = false
	return sqlbridge.Clean
}

func (c *conn) Tidy(ctx context.Context) error {
	err := c.payDebts(ctx)
	switch {
	case err != nil:
	case c.pg.TxStatus() != 'I':
		err = errors.New("a transaction was left open")
	case c.dialer.resetSession:
		err = c.clear(ctx)
	case c.strayed:
		err = c.enterScope(ctx, false)
	}
	if err == nil && c.misplaced() {
		err = errors.New("the session has turned read-only")
	}
	c.refusedWrite = false
	return err
}

// clear undoes all that borrowers and the hook have done to the session.
func (c *conn) clear(ctx context.Context) error {
	c.wire.SetGentle(false)
	if err := c.pg.Exec(ctx, resetSQL).Close(); err != nil {
		return err
	}
	c.dropNotifications()
	c.dirty, c.readOnlyMeant = false, false
	if c.scope != nil {
		return c.enterScope(ctx, false)
	}
	return nil
}

func (c *conn) dropNotifications() {
	for {
		if _, err := c.pgx.WaitForNotification(over); err != nil {
			return
		}
	}
}
