// Package sqlite opens one SQLite file for each database of a connection pool,
// with the pure Go driver modernc.org/sqlite.
//
// Files are in WAL mode, and a transaction that is not read-only takes the write
// lock when it begins, so concurrent writers wait for each other instead of
// failing. SQLite has no logins: the Auth of a dial is ignored.
package sqlite

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"modernc.org/sqlite"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/dialkit"
)

// A Dialer is a [connectionpool.Dialer] for a folder of SQLite files.
type Dialer struct {
	link
	dir                   string
	params                string
	autoVacuum            string // the number of the mode that params asked for, or ""
	mustExist, textToTime bool
	afterConnect, reset   dialkit.Hook
}

// An Option changes a [Dialer].
type Option func(*Dialer)

// A Hook prepares a session. exec runs a statement in it, and is valid until
// the hook returns. Hooks are called concurrently.
type Hook = func(ctx context.Context, d connectionpool.Details, exec func(query string, args ...any) error) error

// WithAfterConnect has hook prepare each new session, for instance with
// PRAGMA foreign_keys = ON. If hook fails, so does the dial.
func WithAfterConnect(hook Hook) Option {
	return func(d *Dialer) { d.afterConnect = hook }
}

// WithSessionReset has reset clear a session when its borrower gives it back.
// The hook of [WithAfterConnect] then runs for each borrower, with its context.
// If either fails, a warning is logged and the connection is replaced.
func WithSessionReset(reset Hook) Option {
	return func(d *Dialer) { d.reset = reset }
}

// MustExist has a dial fail with [connectionpool.ErrUnknownTenant] if the database has no file, so that a
// mistyped name makes none. [Dialer.Create] makes one.
func MustExist() Option {
	return func(d *Dialer) { d.mustExist = true }
}

// NewDialer returns a dialer that keeps its files in dir, which it creates if
// need be. A database's file is created at its first dial, unless [MustExist] is set.
//
// A database name has 1 to 100 ASCII letters, digits, '_' and '-'. Its file is
// the name and ".db". So that two names never share a file on any system, each
// capital is written as '+' and the small letter, and a name that Windows
// reserves, such as "con", is followed by '+'.
func NewDialer(dir string, opts ...Option) (*Dialer, error) {
	if dir == "" {
		return nil, errors.New("sqlite: the folder name is empty")
	}
	dir, err := filepath.Abs(dir)
	if err == nil {
		err = os.MkdirAll(dir, 0o700)
	}
	if err != nil {
		return nil, fmt.Errorf("sqlite: %w", err)
	}
	d := &Dialer{dir: dir}
	d.link = backend.NewLink(d, files{d})
	for _, opt := range opts {
		opt(d)
	}
	if err := d.completeParams(); err != nil {
		return nil, fmt.Errorf("sqlite: WithParams: %w", err)
	}
	return d, nil
}

// Dial opens the file of details.Database.
func (d *Dialer) Dial(ctx context.Context, details connectionpool.Details) (driver.Conn, error) {
	return backend.Dial(ctx, files{d}, details)
}

// link is how a pool finds the dialer's backend.
type link = backend.Link[connectionpool.Details]

// files is that backend. It is a type of its own so that its methods stay out of the dialer's API.
type files struct{ *Dialer }

func (files) Locate(context.Context, connectionpool.Details, backend.Purpose) (backend.Location, backend.Scope, error) {
	return backend.Location{}, nil, nil
}

func (d files) Open(ctx context.Context, details connectionpool.Details, _ backend.Location) (backend.Session, error) {
	c, err := d.open(ctx, details.Database, !d.mustExist)
	if err != nil {
		return nil, fmt.Errorf("sqlite: %w", err)
	}
	ready := false
	defer func() { // also if the hook panics
		if !ready {
			_ = c.Close()
		}
	}()
	c.Details, c.AfterConnect, c.Reset = details, d.afterConnect, d.reset
	if err = c.RunAfterConnect(ctx); err == nil {
		c.readOnly, err = c.isReadOnly(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("sqlite: %w", err)
	}
	ready = true
	return c, nil
}

// Create makes the file of a database, as a first dial would, but runs no hook. It leaves one that is there as it is.
func (d *Dialer) Create(ctx context.Context, name string) error {
	err := ctx.Err()
	var c *conn
	if err == nil {
		c, err = d.open(ctx, name, true)
	}
	if err == nil {
		err = c.Close()
	}
	if err != nil {
		return fmt.Errorf("sqlite: %w", err)
	}
	return nil
}

func (d *Dialer) open(ctx context.Context, name string, mayCreate bool) (*conn, error) {
	file, err := fileName(name)
	if err != nil {
		return nil, err
	}
	path := filepath.Join(d.dir, file)
	uri := url.URL{
		Scheme:   "file",
		Path:     "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"),
		RawQuery: d.params,
	}
	if !mayCreate {
		uri.RawQuery += "&mode=rw"
	}
	connector, err := sqlite.NewConnector(uri.String())
	if err != nil {
		return nil, err
	}
	raw, err := connector.Connect(ctx)
	if err != nil {
		if _, statErr := os.Stat(path); !mayCreate && errors.Is(statErr, fs.ErrNotExist) {
			return nil, dialkit.UnknownTenant(statErr)
		}
		return nil, err
	}

	c := &conn{path: path, handle: handleOf(raw), Conn: dialkit.Conn{DriverConn: raw.(dialkit.DriverConn), MultiStatements: true}}
	c.InTx, c.WrapRows = c.inTx, d.withTimes
	err = c.setAutoVacuum(ctx, d.autoVacuum)
	if err == nil {
		err = c.runWhenFree(ctx, "PRAGMA journal_mode = WAL")
	}
	if err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}
