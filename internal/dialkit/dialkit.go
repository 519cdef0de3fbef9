// Package dialkit holds what the bundled dialers have in common.
package dialkit

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/connectionpool/connectionpool"
)

// Credentials fetches the login for a dial.
type Credentials func(context.Context, connectionpool.Details) (connectionpool.Auth, error)

// Login returns the login to dial d with: d's own, if fetch is nil.
func (fetch Credentials) Login(ctx context.Context, d connectionpool.Details) (connectionpool.Auth, error) {
	if fetch == nil {
		return d.Auth, nil
	}
	auth, err := fetch(ctx, d)
	if err != nil {
		return auth, fmt.Errorf("fetching credentials: %w", err)
	}
	return auth, nil
}

// CheckLogin refuses what no server would take as typed. checkName adds one
// server's own rules for the "user" and the "database".
func CheckLogin(auth connectionpool.Auth, database string, checkName func(what, name string) error) error {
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
