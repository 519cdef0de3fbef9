package sqlbridge

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/connectionpool/connectionpool/internal/drivercall"
)

// A stmt is what database/sql takes for a prepared statement. Between loans
// it is only text, so it runs on whichever connection its handle gets next.
type stmt[K comparable] struct {
	handle *handle[K]
	query  string
	pin    pin
}

// A pin keeps one driver statement for a stmt while a loan lasts, since some
// have state between calls, as lib/pq's COPY does.
type pin struct {
	loan     *loan
	prepared *prepared
	user     *userStmt
}

// NumInput has database/sql skip its count of the arguments. The bridge counts them for the real statement.
func (*stmt[K]) NumInput() int { return -1 }

func (st *stmt[K]) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return st.handle.exec(ctx, st.query, args, &st.pin)
}

func (st *stmt[K]) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return st.handle.query(ctx, st.query, args, &st.pin)
}

var errNeedsContext = errors.New("connectionpool: use the statement's context methods")

func (*stmt[K]) Exec([]driver.Value) (driver.Result, error) { return nil, errNeedsContext }
func (*stmt[K]) Query([]driver.Value) (driver.Rows, error)  { return nil, errNeedsContext }

func (st *stmt[K]) Close() (err error) {
	st.pin.user.close()
	if l := st.pin.loan; l != nil {
		// A pin ends with its loan.
		_ = l.call(func() error {
			st.pin.drop()
			err = l.Conn.closeDropped()
			return nil
		})
	}
	return err
}

func (p *pin) drop() {
	if p.prepared != nil {
		p.loan.Conn.statements.put(p.prepared)
	}
	p.loan, p.prepared = nil, nil
}

func (l *loan) prepare(ctx context.Context, query string, p *pin) error {
	return l.call(func() error {
		ctx, b := l.Conn.bind(ctx)
		st, err := l.statement(ctx, query, p)
		if err != nil {
			b.release()
			return err
		}
		st.binding.release()
		st.binding = b
		l.Conn.statements.put(st)
		return nil
	})
}

// statement returns query prepared, for the caller to put back. p may be nil.
func (l *loan) statement(ctx context.Context, query string, p *pin) (*prepared, error) {
	c := l.Conn
	if p != nil && p.loan == l {
		if !p.prepared.failed || c.info.Plain && c.txs.Len() > 0 { // to some drivers a new statement would be a new batch
			p.prepared.users++
			return p.prepared, nil
		}
		p.drop()
	}

	st := c.statements.take(query, p)
	if st == nil {
		// pgx would hand back a failed statement that has not been closed yet.
		_ = c.closeDropped()
		raw, err := drivercall.Prepare(ctx, c.raw, query)
		if err != nil && c.statements.emptyIfServerFull(err) && c.closeDropped() == nil {
			raw, err = drivercall.Prepare(ctx, c.raw, query)
		}
		if err != nil {
			return nil, c.noteError(ctx, query, err)
		}
		st = c.statements.add(query, raw, p)
	}
	if p != nil {
		p.loan, p.prepared, st.user = l, st, p.user
		st.users++
	}
	return st, nil
}
