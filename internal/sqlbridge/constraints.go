package sqlbridge

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// Migration tools turn foreign keys off in one call, and drop a table in the next. If that
// met another connection, the drop would cascade. So a view of the pool gives each connection
// that it borrows the values that its own calls have set, and restores the connection afterwards.
// A statement's text says only which setting to ask about. Every value comes from the server.

// A constraintSetting is a session setting that turns constraints or triggers on or off.
type constraintSetting struct{ name, read, set string }

var constraintSettings = [...]constraintSetting{
	{"foreign_keys", "PRAGMA ", "PRAGMA "}, // SQLite
	{"legacy_alter_table", "PRAGMA ", "PRAGMA "},
	{"recursive_triggers", "PRAGMA ", "PRAGMA "},
	{"ignore_check_constraints", "PRAGMA ", "PRAGMA "},
	{"foreign_key_checks", "SELECT @@", "SET "}, // MySQL
	{"unique_checks", "SELECT @@", "SET "},
	{"session_replication_role", "SHOW ", "SET "}, // PostgreSQL
}

type settingValues [len(constraintSettings)]string // "" where there is none

// restoreTimeout bounds the statements that follow a loan.
const restoreTimeout = 2 * time.Second

// viewSettings holds, for each tenant of a view, the settings that its calls have left
// different from their connection's own. Any goroutine may use it.
type viewSettings[K comparable] struct {
	front *sql.DB // the view itself
	// refuses is set for a DBFunc, which serves all of a tenant's requests. One of them must not turn the checks off for the others.
	refuses bool
	tenants atomic.Int64 // len(values), so that most calls need no lock
	mu      sync.Mutex
	values  map[viewTenant[K]]settingValues
}

func (v *viewSettings[K]) get(tenant viewTenant[K]) settingValues {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.values[tenant]
}

func (v *viewSettings[K]) set(tenant viewTenant[K], which int, value string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.values == nil {
		v.values = make(map[viewTenant[K]]settingValues)
	}
	values := v.values[tenant]
	values[which] = value
	v.values[tenant] = values
	if values == (settingValues{}) {
		delete(v.values, tenant)
	}
	v.tenants.Store(int64(len(v.values)))
}

// loanSettings are the settings that are followed during one loan. The Conn's lock guards them.
type loanSettings struct {
	own    settingValues                 // what the connection had
	given  settingValues                 // what the borrower began with
	record func(which int, value string) // nil if a change is refused
}

// apply gives the connection of l the values that the view has for tenant.
func (v *viewSettings[K]) apply(ctx context.Context, l *loan, tenant viewTenant[K]) error {
	if v.tenants.Load() == 0 {
		return nil
	}
	for which, value := range v.get(tenant) {
		if value == "" {
			continue
		}
		if err := v.follow(ctx, l, tenant, which, value); err != nil {
			return err
		}
	}
	return nil
}

// followMentioned has the settings that a statement names read back when the loan ends. It is
// not for a Conn or a transaction, whose settings are their own.
func (v *viewSettings[K]) followMentioned(ctx context.Context, l *loan, tenant viewTenant[K], query string, args []driver.NamedValue) error {
	if !sqltext.Mentions(query, "set", "pragma") {
		return nil
	}
	for which, setting := range constraintSettings {
		isName := func(arg driver.NamedValue) bool {
			text, _ := arg.Value.(string)
			return strings.EqualFold(text, setting.name)
		}
		if !sqltext.Mentions(query, setting.name) && !slices.ContainsFunc(args, isName) {
			continue
		}
		if err := v.follow(ctx, l, tenant, which, ""); err != nil {
			return err
		}
	}
	return nil
}

// follow has a setting read back at the end of the loan, and first sets it to value unless that is empty.
func (v *viewSettings[K]) follow(ctx context.Context, l *loan, tenant viewTenant[K], which int, value string) error {
	return l.call(func() error {
		c := l.Conn
		if l.settings != nil && l.settings.own[which] != "" {
			return nil
		}
		ctx, b := c.bind(ctx)
		defer b.release()
		own, err := l.readSetting(ctx, which)
		if err != nil && value == "" && ctx.Err() == nil && !errors.Is(err, driver.ErrBadConn) {
			return nil // the name belongs to another kind of server, or the statement is about to fail too
		}
		if err != nil {
			return err
		}
		if c.info.BehindPooler {
			return fmt.Errorf("connectionpool: behind a pooler, %s would not last until the next call: "+
				"set it inside a transaction, or use WithDB on the server itself", constraintSettings[which].name)
		}
		if l.settings == nil {
			l.settings = new(loanSettings)
		}
		if !v.refuses {
			l.settings.record = func(which int, value string) { v.set(tenant, which, value) }
		}
		l.settings.own[which], l.settings.given[which] = own, own
		if value == "" || value == own {
			return nil
		}
		l.settings.given[which] = value
		return l.writeSetting(ctx, which, value)
	})
}

// checkSettingsKept fails if the loan's one statement has changed a setting that the view will not repeat. The Conn must be locked.
func (l *loan) checkSettingsKept(ctx context.Context) error {
	if l.settings == nil || l.settings.record != nil {
		return nil
	}
	for which, own := range l.settings.own {
		if own == "" {
			continue
		}
		if value, err := l.readSetting(ctx, which); err != nil || value != own {
			return cmp.Or(err, fmt.Errorf("connectionpool: a DBFunc does not keep %s from one call to the next, since that would change it for all of "+
				"the tenant's requests: use WithDB, a Tx or a Conn", constraintSettings[which].name))
		}
	}
	return nil
}

// restoreSettings ends a loan. It tells the view what the borrower has changed, and gives the
// connection its own values back. The Conn must be locked.
func (l *loan) restoreSettings() {
	c, followed := l.Conn, l.settings
	if followed == nil {
		return
	}
	if c.rows.Len() > 0 || c.txs.Len() > 0 || c.cancelled || c.verdict == backend.Dead {
		c.worsenVerdict(backend.Unfit)
		return
	}
	ctx, cancel := context.WithTimeout(c.life, restoreTimeout)
	defer cancel()
	for which, own := range followed.own {
		if own == "" {
			continue
		}
		value, err := l.readSetting(ctx, which)
		switch {
		case err != nil, value == followed.given[which], followed.record == nil:
		case value == own:
			followed.record(which, "")
		default:
			followed.record(which, value)
		}
		if err == nil && value != own {
			err = l.writeSetting(ctx, which, own)
		}
		if err != nil {
			c.worsenVerdict(backend.Unfit)
			return
		}
	}
}

func (l *loan) readSetting(ctx context.Context, which int) (string, error) {
	setting := constraintSettings[which]
	rows, st, err := forRows.run(ctx, l, statement{query: setting.read + setting.name}, arguments{})
	defer l.Conn.finish(st, nil)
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
		err = fmt.Errorf("connectionpool: the server gives %q for %s", value, setting.name)
	}
	return value, errors.Join(err, rows.Close())
}

func (l *loan) writeSetting(ctx context.Context, which int, value string) error {
	setting := constraintSettings[which]
	_, st, err := forResult.run(ctx, l, statement{query: setting.set + setting.name + " = " + value}, arguments{})
	l.Conn.finish(st, nil)
	return err
}
