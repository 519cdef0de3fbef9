package connectionpool

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/frames"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

// Querier is the part of a [ConnectionPool] that most of a service's code needs.
// Package mocks has a mock of it.
type Querier interface {
	Query(ctx context.Context, auth Auth, db, query string, args ...any) (*sql.Rows, error)
	Exec(ctx context.Context, auth Auth, db, query string, args ...any) (sql.Result, error)
}

// A ConnectionPool runs statements for any number of logins and databases under
// one cap on connections. Its methods are safe for concurrent use.
//
// Two calls may or may not get the same session. Use Begin or Acquire for
// statements that must share one. A bare BEGIN fails. With the bundled dialers so does
// any other call whose statement leaves a transaction open. Other drivers cannot be asked about that.
//
// A statement's error is returned as the driver gave it. A call is tried again,
// three times in all, only on [database/sql/driver.ErrBadConn], and never
// inside a Tx or a Conn.
type ConnectionPool struct {
	door
	manager *ConnectionManager[Details, *sqlbridge.Conn]
	bridge  *sqlbridge.Bridge[Details]
	backend backend.Backend[Details]
	share   atomic.Pointer[func(context.Context, Details) Share]
	jobs    *jobs
	fleet   atomic.Pointer[inside.Fleet]
}

// New checks cfg and returns a pool that runs until Close. It opens no connection.
func New(d Dialer, cfg Config) (*ConnectionPool, error) {
	if isNil(d) {
		return nil, errors.New("connectionpool: the dialer is nil")
	}
	opts := sqlbridge.Options{
		StatementCacheSize: cfg.StatementCacheSize,
		DiscardOnError:     cfg.DiscardOnError,
		ResetTimeout:       cfg.resolved().AcquireTimeout,
		ErrResetTimeout:    ErrAcquireTimeout,
	}
	b := backend.Of(d)
	manager, err := startManager(func(ctx context.Context, details Details, at backend.Location) (*sqlbridge.Conn, error) {
		session, err := b.Open(ctx, details, at)
		if err != nil {
			return nil, err
		}
		return sqlbridge.NewConn(session, opts), nil
	}, cfg)
	if err != nil {
		return nil, err
	}
	p := &ConnectionPool{manager: manager, backend: b, jobs: new(jobs)}
	p.door, p.bridge = inside.NewDoor[Details](insider{p}), sqlbridge.New(p.borrow, manager.budget)
	return p, nil
}

// address runs the user's functions that say which tenant d is.
func (p *ConnectionPool) address(ctx context.Context, d Details, purpose backend.Purpose) (to address[Details], scope backend.Scope, err error) {
	to.key, to.target, to.resumes = d, Target(ctx), p.manager.inbox.resumes.Load()
	var share Share
	if shareOf := p.share.Load(); shareOf != nil {
		share = (*shareOf)(ctx, d)
	}
	share, to.purpose = p.jobs.adjust(ctx, share, purpose)
	to.group, to.share = share.Group, fair.Share{Weight: share.Weight, Max: share.Max}
	to.location, scope, err = p.backend.Locate(ctx, d, to.purpose)
	if err != nil {
		return to, nil, errorFor(d, err)
	}
	if purpose == backend.AllRows || purpose == backend.Listener {
		to.location.Purpose = purpose
	}
	return to, scope, nil
}

func (p *ConnectionPool) borrow(ctx context.Context, r sqlbridge.Request[Details]) (sqlbridge.Lease, error) {
	var timeoutAt alarm.Instant
	for {
		to, scope, err := p.address(ctx, r.Key, r.Purpose)
		if err != nil {
			return sqlbridge.Lease{}, err
		}
		switch lease, err := p.manager.acquire(&to, caller{ctx: ctx, stack: r.Stack, waitOnly: r.WaitOnly}, &timeoutAt); {
		case err == nil:
			return sqlbridge.Lease{Conn: lease.Conn(), Taken: lease.Context(), Lender: lease.state, Ticket: lease.ticket, Scope: scope}, nil
		case !errors.Is(err, errAskAgain):
			return sqlbridge.Lease{}, err
		}
	}
}

// requestFor asks for a connection of db. Each method passes its own stack, since every further frame costs time.
func requestFor(auth Auth, db string, stack *frames.Stack) sqlbridge.Request[Details] {
	return sqlbridge.Request[Details]{Key: Details{auth, db}, Stack: stack}
}

// Query runs a statement that returns rows. They stream from the connection, and keep it until they are closed or
// read to the end, or ctx ends. If another caller waits meanwhile, they may be read into memory: see Config.ReadAhead.
func (p *ConnectionPool) Query(ctx context.Context, auth Auth, db, query string, args ...any) (*sql.Rows, error) {
	return p.bridge.Query(ctx, requestFor(auth, db, frames.Capture(1)), query, args)
}

// QueryRow runs a statement that returns at most one row. The row keeps the
// connection until its Scan is called, which also reports any error.
func (p *ConnectionPool) QueryRow(ctx context.Context, auth Auth, db, query string, args ...any) *sql.Row {
	return p.bridge.QueryRow(ctx, requestFor(auth, db, frames.Capture(1)), query, args)
}

// Exec runs a statement that returns no rows.
func (p *ConnectionPool) Exec(ctx context.Context, auth Auth, db, query string, args ...any) (sql.Result, error) {
	return p.bridge.Exec(ctx, requestFor(auth, db, frames.Capture(1)), query, args)
}

// Ping checks that auth can reach db, dialing if need be.
func (p *ConnectionPool) Ping(ctx context.Context, auth Auth, db string) error {
	return p.bridge.Ping(ctx, requestFor(auth, db, frames.Capture(1)))
}

// Begin starts a transaction, which keeps its connection until it is committed
// or rolled back. It is rolled back if ctx ends. opts may be nil.
func (p *ConnectionPool) Begin(ctx context.Context, auth Auth, db string, opts *sql.TxOptions) (*sql.Tx, error) {
	return p.bridge.Begin(ctx, requestFor(auth, db, frames.Capture(1)), opts)
}

// WithTx runs fn in a transaction, which it commits if fn returns nil and rolls
// back otherwise. Rows that fn left open are closed first. If fn panics or exits
// its goroutine, the connection is closed and the panic goes on.
func (p *ConnectionPool) WithTx(
	ctx context.Context, auth Auth, db string, opts *sql.TxOptions, fn func(*sql.Tx) error,
) error {
	if fn == nil {
		return errNilFunc
	}
	return p.bridge.WithTx(ctx, requestFor(auth, db, frames.Capture(1)), opts, fn)
}

// Acquire borrows a connection, which its Close gives back. ctx bounds only the wait.
//
// The value that [sql.Conn.Raw] passes on has a method Unwrap() driver.Conn,
// which returns the driver's own connection. The pool cannot tell when that is
// in use, so once it has been called the connection is not closed before it is
// given back.
func (p *ConnectionPool) Acquire(ctx context.Context, auth Auth, db string) (*sql.Conn, error) {
	return p.bridge.Acquire(ctx, requestFor(auth, db, frames.Capture(1)))
}

// WithConnection runs fn with a connection, as from Acquire, and gives it back.
// The connection is closed instead if fn leaves rows or a transaction open,
// panics, or exits its goroutine. A panic goes on.
func (p *ConnectionPool) WithConnection(ctx context.Context, auth Auth, db string, fn func(*sql.Conn) error) error {
	if fn == nil {
		return errNilFunc
	}
	return p.bridge.WithConnection(ctx, requestFor(auth, db, frames.Capture(1)), fn)
}

// DB returns a view of the pool for code that needs a *sql.DB, such as sqlx,
// GORM or sqlc. It holds no connection between calls, whatever its own limits
// are set to, and its prepared statements outlive evictions. A Conn from it
// borrows a connection at its first use.
//
// Session settings may be gone by the next call, except those that turn foreign
// keys and other constraints on or off, which the view repeats on each connection.
// Give a migration tool WithDB instead. GORM's PrepareStmt can stall transactions
// that hold the whole cap, until Config.AcquireTimeout.
//
// Close it when done with it, since every *sql.DB has a goroutine. That does not
// close the pool.
func (p *ConnectionPool) DB(auth Auth, db string) *sql.DB {
	return p.bridge.DB(Details{auth, db})
}

// DBFunc returns one *sql.DB for all tenants: each call goes to the tenant that the function
// finds in its context. A service can so open GORM, ent or sqlc once. It is otherwise as DB.
//
// If tenant fails, so does the call, with an error that matches. A Tx or a Conn belongs to the
// tenant and the target of the context that made it. Its own calls need no tenant in their
// context, and fail if they name another. Prepare needs no tenant and does not reach the server:
// the statement runs for the tenant of each call. A call of its own that changes a constraint
// setting, such as foreign_keys, fails and is undone: use WithDB, a Tx or a Conn.
//
// tenant may be called more than once for a call, so it must be quick and safe for concurrent use.
func (p *ConnectionPool) DBFunc(tenant func(context.Context) (Details, error)) *sql.DB {
	if tenant == nil {
		tenant = func(context.Context) (Details, error) { return Details{}, errNilFunc }
	}
	return p.bridge.DBFunc(tenant)
}

// WithDB runs fn with a *sql.DB for a migration tool, which acts as a plain one
// on the same driver: it keeps the connections that it borrows, with their session
// state, and a bare BEGIN fares as it does there. Config.MaxHoldTime does not apply,
// and nor does a Pause. For a tenant with a scope it dials sessions that have the scope as their
// default, and these count as a tenant of their own.
//
// When fn returns, or ctx ends, all of those connections are closed, even a Conn
// that fn never closed. fn may close the DB. The database's other sessions then drop their
// prepared statements, since fn may have changed a column's type.
func (p *ConnectionPool) WithDB(ctx context.Context, auth Auth, db string, fn func(*sql.DB) error) error {
	if fn == nil {
		return errNilFunc
	}
	return p.bridge.WithDB(ctx, Details{auth, db}, backend.WithDB, fn)
}

// MaxConnections returns the cap.
func (p *ConnectionPool) MaxConnections() int { return p.manager.MaxConnections() }

// SetMaxConnections changes the cap at once, and returns when no more than n
// connections are open. See [ConnectionManager.SetMaxConnections].
func (p *ConnectionPool) SetMaxConnections(ctx context.Context, n int) error {
	return p.manager.SetMaxConnections(ctx, n)
}

// SetMinConnections keeps n connections open for auth and db, and returns when
// they are there. They are kept for the target of ctx, in the group that SetShares gives for it.
// In a fleet, the member first claims the room for them.
// See [ConnectionManager.SetMinConnections].
func (p *ConnectionPool) SetMinConnections(ctx context.Context, auth Auth, db string, n int) error {
	to, _, err := p.address(ctx, Details{auth, db}, backend.Query)
	if err != nil {
		return err
	}
	highestCap := 0
	if fleet := p.fleet.Load(); fleet != nil {
		highestCap = fleet.HighestCap
	}
	return p.manager.setMinimum(ctx, to, n, highestCap)
}

// Drain closes the connections whose details match, and returns when they are
// gone. Use it after a failover or a revoked password. Later calls dial anew, so
// before DROP DATABASE use Suspend. See [ConnectionManager.Drain].
func (p *ConnectionPool) Drain(ctx context.Context, match func(Details) bool) error {
	p.moveMinimums()
	return p.manager.Drain(ctx, match)
}

// String describes the pool in one line.
func (p *ConnectionPool) String() string {
	s := p.Stats()
	return fmt.Sprintf("connectionpool: cap %d, %d in use, %d idle, %d waiting", s.MaxConnections, s.InUse, s.Idle, s.Pending)
}

// Shutdown refuses new and waiting calls with [ErrPoolClosed], lets those that
// have a connection finish, and closes the pool. If ctx ends first it becomes
// Close, and its error matches ctx's.
func (p *ConnectionPool) Shutdown(ctx context.Context) error {
	defer p.bridge.Close()
	return p.manager.Shutdown(ctx)
}

// Close fails waiting calls, cancels dials and running statements, and closes
// every connection, borrowed ones too. Those calls and all later ones give
// [ErrPoolClosed], and rows that were cut short report it from Err.
//
// Close returns the errors of those closes once the pool's goroutines have
// ended, or after 5 s an error that says what is stuck. A second Close returns nil.
func (p *ConnectionPool) Close() error {
	defer p.bridge.Close()
	return p.manager.Close()
}
