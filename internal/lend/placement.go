package lend

import "context"

// A Placement says where a tenant lives, as its dialer saw it when a call began. The zero
// Placement is that of a tenant with a database of its own and no scope.
type Placement struct {
	// SharedDatabase is the database whose sessions the tenant shares with others, or "".
	SharedDatabase string
	// Scope is what the dialer sets in the tenant's sessions, in a form of its own choosing.
	Scope string
	// FreeSwitch says that sessions belong to no tenant, so one moves without a word to the server.
	FreeSwitch bool
	// Target is the call's, as from WithTarget.
	Target string
	// Migration says that the tenant's calls come from WithDB. They pass a pause, and share no session.
	Migration bool
	// Use is what such calls want their sessions for.
	Use Use
}

// A Use is what a session of WithDB's kind is for. Each has sessions of its own.
type Use uint8

// The uses.
const (
	Ordinary  Use = iota
	AllRows       // no policy may filter its rows
	Listening     // its borrower keeps it until the pool wants it gone, and passes no pause
)

// WithUse returns a context for WithDB.
func WithUse(ctx context.Context, use Use) context.Context {
	return context.WithValue(ctx, useKey{}, use)
}

// UseIn returns what WithUse was given.
func UseIn(ctx context.Context) Use {
	use, _ := ctx.Value(useKey{}).(Use)
	return use
}

// A CallScope is what a dialer sets for one call alone. Only that dialer knows its type.
type CallScope any

// Locate returns the placement of a key for a call with ctx, and that call's own scope if it has one.
// migration says that the call comes from WithDB. It runs on the caller's goroutine.
type Locate[K any] func(ctx context.Context, key K, migration bool) (Placement, CallScope, error)

// A Locator is embedded in a dialer whose tenants have placements. Its method is not exported,
// so it adds nothing to the dialer's API, and a type that embeds the dialer still has it.
type Locator[K any] struct{ locate Locate[K] }

// NewLocator returns a Locator that uses locate.
func NewLocator[K any](locate Locate[K]) Locator[K] { return Locator[K]{locate} }

func (l Locator[K]) locateFunc() Locate[K] { return l.locate }

// LocateOf returns the function of the Locator that dialer embeds, or nil.
func LocateOf[K any](dialer any) Locate[K] {
	if l, ok := dialer.(interface{ locateFunc() Locate[K] }); ok {
		return l.locateFunc()
	}
	return nil
}

type (
	placementKey struct{}
	targetKey    struct{}
	useKey       struct{}
)

// WithTarget returns a context whose calls go to a target.
func WithTarget(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, targetKey{}, name)
}

// TargetIn returns the target of ctx, or "".
func TargetIn(ctx context.Context) string {
	name, _ := ctx.Value(targetKey{}).(string)
	return name
}

// WithPlacement returns the context for a dial or a switch to p.
func WithPlacement(ctx context.Context, p Placement) context.Context {
	if p.Target != "" {
		ctx = WithTarget(ctx, p.Target)
	}
	return context.WithValue(ctx, placementKey{}, p)
}

// PlacementIn returns the placement that a dial or a switch is for. It is zero if the pool knows none.
func PlacementIn(ctx context.Context) Placement {
	p, _ := ctx.Value(placementKey{}).(Placement)
	return p
}
