// Package dialkit holds what the bundled dialers have in common.
package dialkit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/connectionpool/connectionpool"
)

// Credentials fetches the login for a dial.
type Credentials func(context.Context, connectionpool.Details) (connectionpool.Auth, error)

// Login returns the login to dial d with: d's own, if c is nil.
func (c Credentials) Login(ctx context.Context, d connectionpool.Details) (connectionpool.Auth, error) {
	if c == nil {
		return d.Auth, nil
	}
	auth, err := c(ctx, d)
	if err != nil {
		return auth, fmt.Errorf("fetching credentials: %w", err)
	}
	return auth, nil
}

// A Router finds the server and the login of each dial. C is the driver's config.
type Router[C any] struct {
	Credentials Credentials
	// Route may be nil. An empty answer means the dialer's server, or the details' database.
	Route func(context.Context, connectionpool.Details) (server, database string, err error)

	// HasLogin says that the dialer's connection string names a user, which is not used.
	HasLogin bool

	Base      func() C // returns a copy
	Parse     func(string) (C, error)
	CheckName func(what, name string) error
}

// Resolve returns the config for d's server, and the real login and database to use there.
func (r *Router[C]) Resolve(ctx context.Context, d connectionpool.Details) (config C, login connectionpool.Details, err error) {
	var server string
	if r.Route != nil {
		server, login.Database, err = r.Route(ctx, d)
	}
	if err == nil && server == "" {
		config = r.Base()
	} else if err == nil {
		config, err = r.Parse(server)
	}
	if err != nil {
		return config, login, fmt.Errorf("routing: %w", err)
	}
	login.Database = cmp.Or(login.Database, d.Database)
	login.Auth, err = r.Credentials.Login(ctx, d)
	if err != nil {
		return config, login, err
	}
	if login.Auth.User == "" && r.HasLogin {
		return config, login, errors.New("the call's user name is empty, and the login in the connection string is not used: " +
			"pass the Auth of the dialer's Details method to use it")
	}
	return config, login, checkLogin(login.Auth, login.Database, r.CheckName)
}

// checkLogin refuses what no server would take as typed. checkName adds one
// server's own rules for the "user" and the "database".
func checkLogin(auth connectionpool.Auth, database string, checkName func(what, name string) error) error {
	if strings.Contains(auth.Password, "\x00") {
		return errors.New("the password contains a NUL byte, where the server would cut it short")
	}
	for _, field := range [...]struct{ what, name string }{{"user", auth.User}, {"database", database}} {
		if field.name == "" {
			return fmt.Errorf("the %s name is empty, so the server would use a default", field.what)
		}
		if strings.Contains(field.name, "\x00") {
			return fmt.Errorf("the %s name contains a NUL byte, where the server would cut it short", field.what)
		}
		if err := checkName(field.what, field.name); err != nil {
			return err
		}
	}
	return nil
}
