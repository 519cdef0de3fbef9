package connectionpool

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/connectionpool/connectionpool/internal/redact"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

// Auth is a login. Printing it with fmt or logging it with slog does not show
// the password, with one exception: fmt cannot call the methods of an unexported
// field, so it prints all of an Auth that is kept in one. Encoders such as
// encoding/json see the password too.
type Auth struct{ User, Password string }

// Format prints the user and a mask for the password, whatever the verb.
func (a Auth) Format(f fmt.State, _ rune) {
	_, _ = fmt.Fprintf(f, "{User:%s Password:%s}", a.User, redact.Mask)
}

// LogValue gives slog the user alone.
func (a Auth) LogValue() slog.Value {
	return slog.GroupValue(slog.String("user", a.User))
}

// Details name a tenant: who connects where. Calls share a connection only if all of
// their Details are equal, so a wrong password never gets a connection that
// the right one opened. Like an [Auth], they print without the password.
type Details struct {
	Auth Auth
	// Database is a name for the [Dialer] to interpret.
	Database string
}

// LogValue gives slog the user and the database.
func (d Details) LogValue() slog.Value {
	return slog.GroupValue(slog.String("user", d.Auth.User), slog.String("database", d.Database))
}

// withoutPassword masks d's password in the text of err.
func (d Details) withoutPassword(err error) error { return redact.Error(err, d.Auth.Password) }

// WithTarget returns a context whose calls go to the named target, such as "replica".
// The dialer's route function reads it with [Target], and says which server that is.
//
// The same [Details] under two targets are two tenants, which never share a connection.
// Drain, Suspend and Pause reach all of a database's targets.
//
// Do not route on anything else in a context. A connection outlives the call that dialed it,
// and the pool would lend it to the next call with the same details and target.
func WithTarget(ctx context.Context, name string) context.Context {
	return sqlbridge.WithTarget(ctx, name)
}

// Target returns the name given to [WithTarget], or "". The context of a dial has the target that it is for.
func Target(ctx context.Context) string { return sqlbridge.TargetIn(ctx) }
