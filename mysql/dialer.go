// Package mysql dials MySQL and MariaDB for a connection pool, with
// go-sql-driver/mysql.
//
// A statement that is cancelled is killed on the server too. A transaction that
// a borrower left open is rolled back. A connection that was left in another
// database, or that has turned read-only since it was opened, is replaced.
// The driver's rejectReadOnly does not stop a dial from landing on a replica.
package mysql

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/go-sql-driver/mysql"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/redact"
)

// A Dialer is a [connectionpool.Dialer] for MySQL and MariaDB.
type Dialer struct {
	link
	sharing             *sharing // nil without WithSharedSessions
	details             connectionpool.Details
	router              dialkit.Router[*mysql.Config]
	beforeConnect       func(context.Context, connectionpool.Details, *mysql.Config) error
	afterConnect, reset dialkit.Hook
}

// NewDialer returns a dialer for the server that dsn names, in the form that
// go-sql-driver/mysql accepts, such as "tcp(db.example.com:3306)/?parseTime=true", or as a
// URL such as "mysql://db.example.com:3306?parseTime=true&ssl-mode=VERIFY_IDENTITY".
//
// The user, password and database always come from the details of a dial, never
// from dsn: see [Dialer.Details]. A client certificate in its TLS settings is shown for every tenant.
func NewDialer(dsn string, opts ...Option) (*Dialer, error) {
	base, err := parse(dsn)
	if err != nil {
		return nil, fmt.Errorf("mysql: %w", err)
	}
	d := &Dialer{
		details: connectionpool.Details{Auth: connectionpool.Auth{User: base.User, Password: base.Passwd}, Database: base.DBName},
		router:  dialkit.Router[*mysql.Config]{Base: base.Clone, Parse: parse, CheckName: checkName, HasLogin: base.User != ""},
	}
	d.link = backend.NewLink(d, sessions{d})
	for _, opt := range opts {
		opt(d)
	}
	return d, nil
}

// Details returns the login and the database in the dialer's connection string. The pool
// uses them only for calls that pass them.
func (d *Dialer) Details() connectionpool.Details { return d.details }

// Dial opens a connection. If the server has no room for it, the error matches
// [connectionpool.ErrServerFull], and if it has no such database, [connectionpool.ErrUnknownTenant].
func (d *Dialer) Dial(ctx context.Context, details connectionpool.Details) (driver.Conn, error) {
	return backend.Dial(ctx, sessions{d}, details)
}

// link is how a pool finds the dialer's backend.
type link = backend.Link[connectionpool.Details]

// sessions is that backend. It is a type of its own so that its methods stay out of the dialer's API.
type sessions struct{ *Dialer }

func (d sessions) Locate(_ context.Context, details connectionpool.Details, purpose backend.Purpose) (at backend.Location, _ backend.Scope, _ error) {
	if d.sharing != nil && !purpose.KeepsSession() { // WithDB closes the sessions that it has had, so it should not take those of others
		at.SharedDatabase = d.sharing.kindOf(details)
	}
	return at, nil, nil
}

func (d sessions) Open(ctx context.Context, details connectionpool.Details, at backend.Location) (backend.Session, error) {
	config, err := d.config(ctx, details)
	if err != nil {
		return nil, fmt.Errorf("mysql: %w", redact.Error(err, details.Auth.Password))
	}
	c, err := d.open(ctx, details, config, at)
	if errors.Is(err, errSpoiled) && ctx.Err() == nil {
		d.sharing.hindrances.Store(config.Addr, failedTry{err, time.Now()})
		c, err = d.open(ctx, details, config, at)
	}
	if err != nil {
		return nil, fmt.Errorf("mysql: %w", redact.Error(classify(err, limitOf(config)), config.Passwd))
	}
	return c, nil
}

func (d *Dialer) config(ctx context.Context, details connectionpool.Details) (*mysql.Config, error) {
	config, login, err := d.router.Resolve(ctx, details)
	if err != nil {
		return nil, err
	}
	setLogin := func() {
		config.User, config.Passwd, config.DBName = login.Auth.User, login.Auth.Password, login.Database
	}
	setLogin()
	if d.beforeConnect == nil {
		return config, nil
	}
	if err := d.beforeConnect(ctx, details, config); err != nil {
		return nil, fmt.Errorf("before connect: %w", redact.Error(err, login.Auth.Password))
	}
	setLogin()
	return config, config.Apply(mysql.BeforeConnect(nil)) // the driver's own hook could change the login later
}

// dependsOnTenant reports whether two tenants with one Auth may be dialed in different ways.
func (d *Dialer) dependsOnTenant() bool {
	return d.router.Route != nil || d.router.Credentials != nil || d.beforeConnect != nil
}

func checkName(what, name string) error {
	limit := map[string]int{"user": 128, "database": 64}[what]
	switch n := utf8.RuneCountInString(name); {
	case n > limit:
		return fmt.Errorf("the %s name has %d characters, and the server would cut it to %d", what, n, limit)
	case !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return r > 0xFFFF }):
		return fmt.Errorf("the %s name has a character that is not in utf8mb3, which the server would replace", what)
	case what == "user" && n > 1 && name[0] == '\'' && name[len(name)-1] == '\'':
		return errors.New("the user name is in single quotes, which the server would remove")
	}
	return nil
}

func connect(ctx context.Context, config *mysql.Config) (dialkit.DriverConn, error) {
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, err
	}
	raw, err := connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return raw.(dialkit.DriverConn), nil
}

// classify gives a dial's error the meaning that callers can match. own names the dial's server, user and database.
func classify(err error, own backend.ServerLimit) error {
	const (
		databaseDenied, loginDenied, unknownDatabase, hostDenied, noPassword   = 1044, 1045, 1049, 1130, 1698
		hostBlocked, passwordExpired, locked, blocked                          = 1129, 1862, 3118, 3955
		mustChangePassword, overHourlyLimit, blockedOnMariaDB, lockedOnMariaDB = 1820, 1226, 4150, 4151
		notReady, shuttingDown, killed, offline                                = 1047, 1053, 1927, 3032
	)
	if limit, met := limitMet(err, own); met {
		return dialkit.ServerFull(limit, err)
	}
	switch errorNumber(err) {
	case unknownDatabase:
		return dialkit.UnknownTenant(err)
	case databaseDenied: // which a login gets for a missing database too, until it is made and granted
		return backend.Mark(err, backend.ErrRefused)
	case loginDenied, hostDenied, noPassword, hostBlocked, passwordExpired, locked, blocked, mustChangePassword, overHourlyLimit, blockedOnMariaDB, lockedOnMariaDB:
		return backend.Mark(err, backend.ErrLoginRefused)
	case notReady, shuttingDown, killed, offline:
		return backend.Mark(err, backend.ErrUnavailable)
	}
	if dialkit.IsUnreachable(err) || errors.Is(err, mysql.ErrInvalidConn) {
		return backend.Mark(err, backend.ErrUnavailable)
	}
	return err
}

func limitOf(config *mysql.Config) backend.ServerLimit {
	return backend.ServerLimit{Server: config.Addr, User: config.User, Database: config.DBName}
}

// limitMet returns the limit that the dial has met, if err reports one.
func limitMet(err error, own backend.ServerLimit) (limit backend.ServerLimit, met bool) {
	const tooMany, tooManyForUser, userLimit = 1040, 1203, 1226
	switch number := errorNumber(err); {
	case number == tooMany:
		return backend.ServerLimit{Server: own.Server}, true
	// That error also reports limits per hour. Closing another connection does not help with those.
	case number == tooManyForUser, number == userLimit && strings.Contains(err.Error(), "max_user_connections"):
		return backend.ServerLimit{Server: own.Server, User: own.User}, true
	}
	return limit, false
}

// errorNumber returns the server's number for err, or 0.
func errorNumber(err error) uint16 {
	if serverErr, ok := errors.AsType[*mysql.MySQLError](err); ok {
		return serverErr.Number
	}
	return 0
}
