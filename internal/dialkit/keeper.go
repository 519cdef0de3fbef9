package dialkit

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
)

// A session that was read-only from the start and refuses a write may be on a demoted server, whose
// address is about to move, so it is replaced. It may also be on a replica that the user meant. It is
// kept for readOnlyGrace first, so that a real replica does not get a dial for each refused write.
const readOnlyGrace = 2 * time.Second

// MayBeDemoted reports whether a read-only session that has refused a write should be dialed anew.
func MayBeDemoted(opened time.Time) bool { return time.Since(opened) >= readOnlyGrace }

// HookError marks the error of a user's hook between borrowers, unless it is nil.
func HookError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", backend.ErrHook, err)
}

// ServerFull returns the error of a dial that has met one of the server's limits.
func ServerFull(limit backend.ServerLimit, err error) error {
	return &backend.LimitError{Limit: limit, Err: fmt.Errorf("%w: %w", connectionpool.ErrServerFull, err)}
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
