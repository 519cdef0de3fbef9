package postgres

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
	"github.com/connectionpool/connectionpool/postgres/internal/pgsession"
	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
)

var (
	errNotPostgres = errors.New("postgres: a DB needs a pool whose connections come from postgres.NewDialer, wrapped by nothing but connectionpool.WrapDriver; " +
		"with another dialer, use the pool's DB method or its other calls")
	errNilPool     = errors.New("postgres: the pool is nil")
	errOtherTenant = errors.New("postgres: the call names another tenant or target than that of its transaction or its Conn")
	errBusy        = errors.New("conn busy") // as pgx says
)

// A dbLoan is a DB's use of one connection, on one goroutine at a time. It is never used
// twice, so rows or a transaction that a borrower keeps cannot reach the next borrower's connection.
type dbLoan struct {
	direct       sqlbridge.DirectLoan
	db           *DB
	details      connectionpool.Details
	target       string
	session      *pgsession.Session
	borrower     pgwire.Borrower
	busy         atomic.Bool // a call is running; one that its callback makes gets errBusy instead of a deadlock
	unsent       bool        // the last call found the connection dead before it had sent anything
	untilRelease bool        // it is a Conn's, so it outlasts each batch and transaction
	rows         rows        // of DB.Query, which saves an allocation
}

// slabs allocate values many at a time, as pgxpool does.
type slabs[T any] struct {
	size   int
	unused sync.Pool // of *[]T
}

func (s *slabs[T]) new() *T {
	slab, _ := s.unused.Get().(*[]T)
	if slab == nil {
		slab = new([]T)
	}
	defer s.unused.Put(slab)
	if len(*slab) == 0 {
		*slab = make([]T, s.size)
	}
	value := &(*slab)[0]
	*slab = (*slab)[1:]
	return value
}

var loanSlabs = slabs[dbLoan]{size: 48}

// A request asks for a connection.
type request = sqlbridge.Request[connectionpool.Details]

// borrow starts a loan. r lacks only its tenant.
func (db *DB) borrow(ctx context.Context, r request) (*dbLoan, error) {
	l, err := db.start(ctx, r)
	return l, sqlbridge.NotSent(err)
}

func (db *DB) start(ctx context.Context, r request) (*dbLoan, error) {
	if db.pool == nil {
		return nil, errNilPool
	}
	d := db.details
	if db.tenant != nil {
		var err error
		if d, err = (*db.tenant)(ctx); err != nil {
			return nil, fmt.Errorf("postgres: finding the call's tenant: %w", err)
		}
	}
	l := loanSlabs.new()
	l.db, l.details, l.target = db, d, connectionpool.Target(ctx)
	r.Key = d
	if err := db.pool.Bridge().Start(ctx, r, &l.direct); err != nil {
		return nil, err
	}
	session, err := l.direct.Session(ctx)
	l.session, _ = session.(*pgsession.Session)
	if l.session == nil {
		l.end()
		return nil, cmp.Or(err, errNotPostgres)
	}
	l.borrower = &l.direct
	l.session.SetBorrower(&l.borrower)
	return l, nil
}

func (l *dbLoan) end() { l.direct.End(nil) }

// checkTenant refuses a call in a transaction or a Conn of NewDBFunc's whose context names another tenant.
func (l *dbLoan) checkTenant(ctx context.Context) error {
	if l.db.tenant == nil {
		return nil
	}
	details, err := (*l.db.tenant)(ctx)
	if target := connectionpool.Target(ctx); err == nil && details != l.details || target != "" && target != l.target {
		return errOtherTenant
	}
	return nil
}

// call runs f, which may use the connection, unless the loan is over.
func (l *dbLoan) call(f func() error) error {
	if !l.busy.CompareAndSwap(false, true) {
		return errBusy
	}
	defer l.busy.Store(false)
	err := l.direct.Call(f)
	if err == sql.ErrConnDone { //nolint:errorlint // only the bridge's own
		return pgconn.ErrConnClosed
	}
	return err
}

// send is call for an f that starts a statement, whose text or name is sql.
func (l *dbLoan) send(ctx context.Context, sql string, f func() error) error {
	return l.call(func() error {
		if err := l.session.Before(ctx, sql); err != nil {
			return l.noteExplained(ctx, err)
		}
		return l.noteError(ctx, f())
	})
}

// noteError records what err says of the connection, and returns it as the user must see it.
// It may be used only inside call.
func (l *dbLoan) noteError(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	return l.noteExplained(ctx, l.session.Explain(err))
}

func (l *dbLoan) noteExplained(ctx context.Context, err error) error {
	l.direct.Note(ctx, err)
	l.session.NoteEnd(ctx)
	l.unsent = pgconn.SafeToRetry(err) && l.session.Pgx().IsClosed() || errors.Is(err, driver.ErrBadConn)
	if l.unsent {
		l.direct.Note(ctx, driver.ErrBadConn)
	}
	return err
}

// expose returns pgx's own connection, whose use the pool cannot see.
func (l *dbLoan) expose() (*pgx.Conn, error) {
	if err := l.session.MayExpose(); err != nil {
		return nil, err
	}
	if err := l.allowUnseenCalls(); err != nil {
		return nil, err
	}
	return l.session.Pgx(), nil
}

func (l *dbLoan) allowUnseenCalls() error {
	return l.call(func() error {
		err := l.session.Expose()
		if err == nil {
			l.direct.Expose()
		}
		return err
	})
}

// A copier is pgx's connection, or its transaction.
type copier interface {
	CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (int64, error)
}

func (l *dbLoan) copyFrom(ctx context.Context, to copier, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (n int64, err error) {
	err = l.send(ctx, "", func() error {
		return l.session.Copy(ctx, func() (err error) {
			n, err = to.CopyFrom(ctx, table, columns, source)
			return err
		})
	})
	if err != nil {
		return 0, err
	}
	return n, nil
}
