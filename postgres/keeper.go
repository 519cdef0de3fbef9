package postgres

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/pgwire"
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

// endedContext is a context with which pgx does only what needs no server.
var endedContext = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// readOnly uses settings that the server reports unasked, from version 14 on.
func (c *conn) readOnly() bool {
	return c.pg.ParameterStatus("default_transaction_read_only") == "on" || c.pg.ParameterStatus("in_hot_standby") == "on"
}

// looksDemoted reports whether the session is likely to be on a server that has been demoted.
func (c *conn) looksDemoted() bool {
	if c.replica {
		return c.refusedWrite && dialkit.MayBeDemoted(c.opened) && c.readOnly()
	}
	return !c.readOnlyMeant && c.readOnly()
}

// isSound reports whether the session is open, and has no statement or transaction under way.
func (c *conn) isSound() bool { return !c.pg.IsClosed() && !c.pg.IsBusy() && c.pg.TxStatus() == 'I' }

// hasDeferredWork reports whether something was put off because its caller was out of time.
func (c *conn) hasDeferredWork() bool {
	return c.wire.Recovering() || c.rollback || len(c.deallocate) > 0
}

// doDeferredWork does what was put off, and replaces statements that may be stale.
func (c *conn) doDeferredWork(ctx context.Context) error {
	if err := c.wire.Recover(ctx); err != nil {
		return err
	}
	if c.pg.IsBusy() {
		return nil // pgx will say so
	}
	c.wire.SpareSession(false)
	if c.rollback && c.pg.TxStatus() != 'I' {
		if _, err := c.pgx.Exec(ctx, "rollback"); err != nil {
			return err
		}
	}
	c.rollback = false
	for len(c.deallocate) > 0 {
		if err := c.pgx.Deallocate(ctx, c.deallocate[0]); err != nil {
			return err
		}
		c.deallocate = c.deallocate[1:]
	}
	if !c.stale || c.pg.TxStatus() != 'I' {
		return nil
	}
	err := c.prepareAnew(ctx)
	if err != nil && !c.wire.StepFailed {
		c.wire.Interrupt() // pgx and the server no longer agree on what is prepared
	}
	return err
}

// runSteps runs statements of the pool's own in one round trip, and returns the rows of each that succeeded.
func (c *conn) runSteps(ctx context.Context, steps ...pgwire.Step) (results [][][][]byte, err error) {
	if len(steps) == 0 {
		return nil, nil
	}
	c.wire.SpareSession(false)
	c.pinging = false
	pipeline := c.pg.StartPipeline(ctx)
	for _, step := range steps {
		pipeline.SendQueryParams(step.SQL, step.Args, nil, nil, nil)
	}
	err = pipeline.Sync()
	for err == nil && len(results) < len(steps) {
		var rows [][][]byte
		if rows, err = nextRows(pipeline); err == nil {
			results = append(results, rows)
		}
	}
	return results, cmp.Or(err, pipeline.Close())
}

func nextRows(pipeline *pgconn.Pipeline) ([][][]byte, error) {
	next, err := pipeline.GetResults()
	reader, ok := next.(*pgconn.ResultReader)
	if !ok {
		return nil, cmp.Or(err, errors.New("the server's answer is out of order"))
	}
	result := reader.Read()
	return result.Rows, result.Err
}

// startLoan tells the wire what to add to the loan's requests. call is nil unless the pool knows the call's scope.
func (c *conn) startLoan(call lend.CallScope) {
	if s, ok := call.(*scope); ok && s != nil && c.transactionScope != nil {
		c.useScope(s)
	} else if c.sessionScope != nil && !c.NeedsPreparing() {
		c.wire.SetPlan(c.sessionScope.takePlan())
	}
}

// Resume stands in for pgx's ResetSession, whose pings would double the pool's checks.
func (c *conn) Resume(ctx context.Context) error {
	if c.hasDeferredWork() {
		if err := c.doDeferredWork(ctx); err != nil {
			return err
		}
	}
	if c.pg.IsClosed() || c.pg.TxStatus() != 'I' {
		return driver.ErrBadConn
	}
	// A server that speaks unasked has a notification, or is saying goodbye.
	for time.Since(c.returned) > peekAfter && c.wire.HasUnread() {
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
	c.wire.SpareSession(false)
	for more := true; more; more = c.wire.HasBuffered() {
		if _, err := c.pg.ReceiveMessage(ctx); err != nil {
			c.wire.Interrupt()
			return err
		}
	}
	return nil
}

func (c *conn) NeedsPreparing() bool {
	return c.dialer.afterConnect != nil && c.transactionScope == nil && (c.dialer.resetSession || c.needsHook)
}

// PrepareSession runs the hook with the borrower's context. If the hook has run already for a dial
// or a switch, its work is cleared first, since that may have been for another caller.
func (c *conn) PrepareSession(ctx context.Context) (bool, error) {
	if c.hookRan {
		if err := c.clear(ctx); err != nil {
			return false, err
		}
	}
	if err := c.runHookAndCheck(ctx); err != nil {
		return false, dialkit.HookError(err)
	}
	if c.sessionScope != nil {
		c.wire.SetPlan(c.sessionScope.takePlan())
	}
	return false, nil
}

func (c *conn) MaybeInTx() bool              { return c.pg.TxStatus() != 'I' }
func (c *conn) CheckTx(context.Context) bool { return c.MaybeInTx() }

// EndLoan is called once as each loan ends. It drops the loan's scope, and says what the session needs.
func (c *conn) EndLoan() sqlbridge.Condition {
	c.returned, c.exposed = time.Now(), false
	c.wire.SetBorrower(nil)
	if c.pg.IsClosed() {
		return sqlbridge.Lost
	}
	if c.wire.Recovering() {
		c.timedOut = true
		return sqlbridge.Recovering // Clean does the rest, once the wire is its own again
	}
	c.endPlan()
	switch {
	case c.pg.IsBusy(), c.wire.Unanswered(), c.refusal != nil, c.timedOut && c.pooled && c.transactionScope == nil, c.mustBeReplaced():
		return sqlbridge.Unfit
	case c.hasDeferredWork(), c.timedOut && c.pg.TxStatus() == 'I':
		return sqlbridge.Recovering
	case c.pg.TxStatus() != 'I':
		return sqlbridge.Unfit
	case c.dialer.resetSession:
		return sqlbridge.NeedsCleaning
	case c.looksDemoted():
		return sqlbridge.Unfit
	}
	c.refusedWrite = false
	c.lastCalls.forget()
	return sqlbridge.Ready
}

func (c *conn) endPlan() {
	if c.transactionScope != nil {
		c.transactionScope.endLoan(c.wire.Plan())
	}
	c.wire.SetPlan(pgwire.Plan{})
}

// mustBeReplaced reports whether the next loan's prelude could not give it a session that is fit.
func (c *conn) mustBeReplaced() bool {
	scoped := c.sessionScope != nil && !c.dialer.resetSession || c.transactionScope != nil
	return scoped && c.pg.ParameterStatus("session_authorization") != c.authorization || c.transactionScope != nil && c.wornOut()
}

// lastCalls are the structs that pgx reuses for each kind of call. Each keeps its last call's
// context, and with it the values of a request that has ended.
type lastCalls struct {
	single   *pgconn.ResultReader
	multiple *pgconn.MultiResultReader
	pipeline *pgconn.Pipeline
}

// findLastCalls sends nothing, since its context has ended.
func findLastCalls(pg *pgconn.PgConn) lastCalls {
	return lastCalls{pg.ExecParams(endedContext, "", nil, nil, nil, nil), pg.Exec(endedContext, ""), pg.StartPipeline(endedContext)}
}

// forget must be called only while no call is under way.
func (l lastCalls) forget() {
	*l.single, *l.multiple, *l.pipeline = pgconn.ResultReader{}, pgconn.MultiResultReader{}, pgconn.Pipeline{}
}

func (c *conn) Clean(ctx context.Context) error {
	err := c.wire.Recover(ctx)
	if err != nil {
		return err
	}
	c.endPlan()
	c.stale = c.stale && !c.timedOut // all statements are about to go
	err = c.doDeferredWork(ctx)
	switch {
	case err != nil:
	case c.pg.TxStatus() != 'I':
		err = errors.New("a transaction was left open")
	case c.timedOut && !c.pooled:
		err = c.discardAll(ctx)
	case c.dialer.resetSession:
		err = c.clear(ctx)
	}
	if err == nil && c.looksDemoted() {
		err = errors.New("the session has turned read-only")
	}
	c.refusedWrite, c.timedOut = false, false
	if err == nil {
		c.lastCalls.forget()
	}
	return err
}

// discardAll makes the session as good as new, and sets its scope. The hook must follow.
func (c *conn) discardAll(ctx context.Context) error {
	c.hookRan, c.needsHook, c.readOnlyMeant = false, true, false
	c.forgetStatements()
	err := c.enterScope(ctx, pgwire.DiscardAll)
	c.dropNotifications()
	return err
}

// clear undoes all that borrowers and the hook have done to the session, but keeps its statements.
func (c *conn) clear(ctx context.Context) error {
	c.wire.SpareSession(false)
	if err := c.pg.Exec(ctx, resetSQL).Close(); err != nil {
		return err
	}
	c.dropNotifications()
	c.hookRan, c.readOnlyMeant = false, false
	return c.enterScope(ctx)
}

func (c *conn) dropNotifications() {
	c.wire.Notified = false
	for {
		if _, err := c.pgx.WaitForNotification(endedContext); err != nil {
			return
		}
	}
}
