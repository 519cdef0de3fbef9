package dialkit

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

const (
	// CleanupTimeout bounds the statements that a dialer sends when no caller's context applies.
	CleanupTimeout = 2 * time.Second

	// A session that was read-only from the start and refuses a write may be on a demoted server, whose
	// address is about to move, so it is replaced. It may also be on a replica that the user meant. It is
	// kept for readOnlyGrace first, so that a real replica does not get a dial for each refused write.
	readOnlyGrace = 2 * time.Second
)

// MayBeDemoted reports whether a read-only session that has refused a write should be dialed anew.
func MayBeDemoted(opened time.Time) bool { return time.Since(opened) >= readOnlyGrace }

// If somebody has wrapped a connection, as tracing libraries do, the pool cannot reach its
// Keeper. It then calls IsValid and ResetSession, which do the same work.

// IsValid implements driver.Validator.
func IsValid(k sqlbridge.Keeper) bool {
	if v, _ := k.EndLoan(); v != lend.NeedsCleaning && v != lend.Recovering {
		return v == lend.Sound
	}
	ctx, cancel := context.WithTimeout(context.Background(), CleanupTimeout)
	defer cancel()
	return k.Clean(ctx) == nil
}

// ResetSession implements driver.SessionResetter.
func ResetSession(ctx context.Context, k sqlbridge.Keeper) error {
	err := k.Resume(ctx)
	if err == nil && k.NeedsPreparing() {
		_, err = k.PrepareSession(ctx)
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

// ServerFull returns the error of a dial that has met one of the server's limits.
func ServerFull(limit lend.Place, err error) error {
	return &lend.LimitError{Limit: limit, Err: fmt.Errorf("%w: %w", connectionpool.ErrServerFull, err)}
}

// UnknownTenant returns the error of a tenant that the server says is not there.
func UnknownTenant(err error) error {
	return fmt.Errorf("%w: %w", connectionpool.ErrUnknownTenant, err)
}

// IsUnreachable reports whether a dial found no server, or one that hung up before it had answered.
func IsUnreachable(err error) bool {
	_, isNetwork := errors.AsType[*net.OpError](err)
	_, isLookup := errors.AsType[*net.DNSError](err)
	return isNetwork || isLookup || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, driver.ErrBadConn)
}
