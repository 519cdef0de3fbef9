package sqlbridge

import (
	"context"
	"database/sql/driver"
	"errors"
	"sync/atomic"
)

// A stmt is what database/sql takes for a prepared statement. Between sessions
// it is only text, so it runs on whichever connection its handle gets next.
type stmt[K comparable] struct {
	handle *handle[K]
	query  string
	pin    pin
}

// A pin keeps one driver statement for a stmt while a session lasts, since some
// have state between calls, as lib/pq's COPY does.
type pin struct {
	session  *session
	prepared *prepared
	born     uint64
	closed   atomic.Bool
}

// NumInput leaves the count to convert.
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
	st.pin.closed.Store(true)
	if s := st.pin.session; s != nil {
		// If the session is over, so is the pin.
		_ = s.call(func() error {
			st.pin.drop()
			err = s.Conn.trim()
			return nil
		})
	}
	return err
}

func (p *pin) drop() {
	if p.prepared != nil {
		p.session.Conn.statements.put(p.prepared)
	}
	p.session, p.prepared = nil, nil
}

func (s *session) prepare(ctx context.Context, query string, p *pin) error {
	return s.call(func() error {
		ctx, b := s.Conn.bind(ctx)
		defer b.release()
		st, err := s.statement(ctx, query, p)
		if err == nil {
			s.Conn.statements.put(st)
		}
		return err
	})
}

// statement returns query prepared, for the caller to put back. p may be nil.
func (s *session) statement(ctx context.Context, query string, p *pin) (*prepared, error) {
	c := s.Conn
	if p != nil && p.session == s {
		if !p.prepared.failed {
			p.prepared.users++
			return p.prepared, nil
		}
		p.drop()
	}

	st := c.statements.take(query, p)
	if st == nil {
		// pgx would hand back a failed statement that has not been closed yet.
		_ = c.trim()
		raw, err := prepareOn(ctx, c.raw, query)
		if err != nil && c.statements.giveWay(err) && c.trim() == nil {
			raw, err = prepareOn(ctx, c.raw, query)
		}
		if err != nil {
			return nil, c.noteError(ctx, query, err)
		}
		st = c.statements.add(query, raw)
	}
	if p != nil {
		p.session, p.prepared, st.pin = s, st, p
		st.users++
	}
	return st, nil
}
