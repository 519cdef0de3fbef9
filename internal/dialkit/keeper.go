package dialkit

import (
	"context"
	"database/sql/driver"
	"fmt"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

const (
	// ErrandTimeout bounds what a dialer asks of the server on nobody's behalf.
	ErrandTimeout = 2 * time.Second

	// replicaTrial is how long a session that was read-only from the start is kept
	// although it refuses writes. It may be on a demoted server whose address has
	// not moved yet; or on a real replica, where redialing at once would be a storm.
	replicaTrial = 2 * time.Second
)

// MayBeMisplaced reports whether a read-only session that has refused a write should be dialed anew.
func MayBeMisplaced(opened time.Time) bool { return time.Since(opened) >= replicaTrial }

// The pool talks to a Keeper. These two give the same care through package
// driver's interfaces, for a connection that somebody has wrapped.

// IsValid implements driver.Validator.
func IsValid(k sqlbridge.Keeper) bool {
	if condition := k.Condition(); condition != sqlbridge.Cluttered && condition != sqlbridge.Recovering {
		return condition == sqlbridge.Clean
	}
	ctx, cancel := context.WithTimeout(context.Background(), ErrandTimeout)
	defer cancel()
	return k.Tidy(ctx) == nil
}

// ResetSession implements driver.SessionResetter.
func ResetSession(ctx context.Context, k sqlbridge.Keeper) error {
	err := k.Resume(ctx)
	if err == nil && k.NeedsPrime() {
		_, err = k.Prime(ctx)
	}
	if err != nil {
		return driver.ErrBadConn
	}
	return nil
}

// HookError marks the error of a user's hook between borrowers, unless it is nil.
func HookError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", lend.ErrHook, err)
}

// Full returns the error of a dial that has met one of the server's limits.
func Full(limit lend.Place, err error) error {
	return &lend.LimitError{Limit: limit, Err: fmt.Errorf("%w: %w", connectionpool.ErrServerFull, err)}
}

// Unknown returns the error of a tenant that the server says is not there.
func Unknown(err error) error { return fmt.Errorf("%w: %w", connectionpool.ErrUnknownTenant, err) }
