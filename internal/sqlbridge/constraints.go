package sqlbridge

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"

	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// Migration tools turn foreign keys off in one call, and drop a table in the next. If that
// met another connection, the drop would cascade. So a view of the pool gives each connection
// that it borrows the values that its own calls have set, and restores the connection afterwards.
// A statement's text says only which switch to ask about. Every value comes from the server.

// A constraintSwitch is a session setting that turns constraints or triggers on or off.
type constraintSwitch struct{ name, read, set string }

var constraintSwitches = [...]constraintSwitch{
	{"foreign_keys", "PRAGMA ", "PRAGMA "}, // SQLite
	{"legacy_alter_table", "PRAGMA ", "PRAGMA "},
	{"recursive_triggers", "PRAGMA ", "PRAGMA "},
	{"ignore_check_constraints", "PRAGMA ", "PRAGMA "},
	{"foreign_key_checks", "SELECT @@", "SET "}, // MySQL
	{"unique_checks", "SELECT @@", "SET "},
	{"session_replication_role", "SHOW ", "SET "}, // PostgreSQL
}

type (
	switchValues [len(constraintSwitches)]string // "" where there is none
	switchSet    [len(constraintSwitches)]bool
)

// restoreTimeout bounds the statements that follow a loan.
const restoreTimeout = 2 * time.Second

// viewSwitches holds, for each tenant of a view, the switches that its calls have left
// different from their connection's own. Any goroutine may use it.
type viewSwitches[K comparable] struct {
	tenants atomic.Int64 // len(values), so that most calls need no lock
	mu      sync.Mutex
	values  map[viewTenant[K]]switchValues
}

type viewTenant[K comparable] struct {
	key    K
	target string
}

func (v *viewSwitches[K]) get(tenant viewTenant[K]) switchValues {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.values[tenant]
}

func (v *viewSwitches[K]) set(tenant viewTenant[K], which int, value string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.values == nil {
		v.values = make(map[viewTenant[K]]switchValues)
	}
	values := v.values[tenant]
	values[which] = value
	v.values[tenant] = values
	if values == (switchValues{}) {
		delete(v.values, tenant)
	}
	v.tenants.Store(int64(len(v.values)))
}

// loanSwitches are the switches that are followed during one loan. The Conn's lock guards them.
type loanSwitches struct {
	own    switchValues // what the connection had
	given  switchValues // what the borrower began with
	record func(which int, value string)
}

// apply gives s the values that the view has for tenant.
func (v *viewSwitches[K]) apply(ctx context.Context, s *session, tenant viewTenant[K]) error {
	if v.tenants.Load() == 0 {
		return nil
	}
	for which, value := range v.get(tenant) {
		if value == "" {
			continue
		}
		if err := v.follow(ctx, s, tenant, which, value); err != nil {
			return err
		}
	}
	return nil
}

// followMentioned precedes a statement that is all of its loan.
func (v *viewSwitches[K]) followMentioned(ctx context.Context, s *session, tenant viewTenant[K], query string, lone func() bool) error {
	if !strings.Contains(query, "_") || !sqltext.Mentions(query, "set ", "set\t", "set\n", "set@", "set/", "pragma") {
		return nil
	}
	for which, sw := range constraintSwitches {
		if !sqltext.Mentions(query, sw.name) || !lone() {
			continue
		}
		if err := v.follow(ctx, s, tenant, which, ""); err != nil {
			return err
		}
	}
	return nil
}

// follow has a switch read back at the end of the loan, and first sets it to value unless that is empty.
func (v *viewSwitches[K]) follow(ctx context.Context, s *session, tenant viewTenant[K], which int, value string) error {
	return s.call(func() error {
		c := s.Conn
		if c.notAsked[which] || s.switches != nil && s.switches.own[which] != "" {
			return nil
		}
		ctx, b := c.bind(ctx)
		defer b.release()
		own, err := s.readSwitch(ctx, which)
		if err != nil && value == "" && ctx.Err() == nil && !errors.Is(err, driver.ErrBadConn) {
			c.notAsked[which] = true // the name belongs to another kind of server
			return nil
		}
		if err != nil {
			return err
		}
		if s.switches == nil {
			s.switches = &loanSwitches{record: func(which int, value string) { v.set(tenant, which, value) }}
		}
		s.switches.own[which], s.switches.given[which] = own, own
		if value == "" || value == own {
			return nil
		}
		s.switches.given[which] = value
		return s.setSwitch(ctx, which, value)
	})
}

// restoreSwitches ends a loan. It tells the view what the borrower has changed, and gives the
// connection its own values back. The Conn must be locked.
func (s *session) restoreSwitches() {
	c, followed := s.Conn, s.switches
	if followed == nil {
		return
	}
	if c.rows.Len() > 0 || c.txs.Len() > 0 || c.cancelled || c.verdict == lend.Dead {
		c.judge(lend.Unfit)
		return
	}
	ctx, cancel := context.WithTimeout(c.life, restoreTimeout)
	defer cancel()
	for which, own := range followed.own {
		if own == "" {
			continue
		}
		value, err := s.readSwitch(ctx, which)
		switch {
		case err != nil, value == followed.given[which]:
		case value == own:
			followed.record(which, "")
		default:
			followed.record(which, value)
		}
		if err == nil && value != own {
			err = s.setSwitch(ctx, which, own)
		}
		if err != nil {
			c.judge(lend.Unfit)
			return
		}
	}
}

func (s *session) readSwitch(ctx context.Context, which int) (string, error) {
	sw := constraintSwitches[which]
	rows, st, err := forRows.run(ctx, s, sw.read+sw.name, arguments{}, nil)
	defer s.Conn.finish(st, binding{})
	if err != nil {
		return "", err
	}
	row := make([]driver.Value, max(len(rows.Columns()), 1))
	err = rows.Next(row)
	value := fmt.Sprint(row[0])
	if text, ok := row[0].([]byte); ok {
		value = string(text)
	}
	isWord := !slices.ContainsFunc([]rune(value), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
	if err == nil && !isWord {
		err = fmt.Errorf("connectionpool: the server gives %q for %s", value, sw.name)
	}
	return value, errors.Join(err, rows.Close())
}

func (s *session) setSwitch(ctx context.Context, which int, value string) error {
	sw := constraintSwitches[which]
	_, st, err := forResult.run(ctx, s, sw.set+sw.name+" = "+value, arguments{}, nil)
	s.Conn.finish(st, binding{})
	return err
}
