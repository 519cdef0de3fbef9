package connectionpool

import (
	"context"

	"github.com/connectionpool/connectionpool/internal/lend"
)

// WithTarget returns a context whose calls go to the named target, such as "replica".
// The dialer's route function reads it with [Target], and says which server that is.
//
// The same [Details] under two targets are two tenants, which never share a connection.
// Drain, Suspend and Pause reach all of a database's targets.
//
// Do not route on anything else in a context. A connection outlives the call that dialed it,
// and the pool would lend it to the next call with the same details and target.
func WithTarget(ctx context.Context, name string) context.Context { return lend.WithTarget(ctx, name) }

// Target returns the name given to [WithTarget], or "". The context of a dial has the target that it is for.
func Target(ctx context.Context) string { return lend.TargetIn(ctx) }
