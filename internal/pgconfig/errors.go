package pgconfig

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/dialkit"
)

// Classify gives a dial's error the meaning that callers can match. own names the dial's server, user and database.
func Classify(err error, own backend.ServerLimit) error {
	const noSuchDatabase, noPrivilege, protocolViolation = "3D000", "42501", "08P01"
	if connectErr, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		connectErr.Config.Password = "" // it is this dial's copy
	}
	decisive := decisiveError(err)
	if limit, met := limitMet(decisive, own); met {
		return dialkit.ServerFull(limit, err)
	}
	pgErr, ok := errors.AsType[*pgconn.PgError](decisive)
	switch {
	case isUnavailable(decisive):
		return backend.Mark(err, backend.ErrUnavailable)
	case !ok:
	// PgBouncer has one code for all of its errors.
	case pgErr.Code == noSuchDatabase, pgErr.Code == protocolViolation && missingDatabase.MatchString(pgErr.Message):
		return dialkit.UnknownTenant(err)
	case pgErr.Code == protocolViolation && refusedLogin.MatchString(pgErr.Message), pgErr.Code == noPrivilege, strings.HasPrefix(pgErr.Code, "28"):
		return backend.Mark(err, backend.ErrLoginRefused)
	case pgErr.Code == protocolViolation && serverIsDown.MatchString(pgErr.Message):
		return backend.Mark(err, backend.ErrUnavailable)
	case pgErr.Code == protocolViolation && strings.HasPrefix(pgErr.Message, "unsupported startup parameter"):
		return backend.Mark(err, ErrPooler)
	}
	return err
}

// decisiveError returns the error of the host that has decided a dial: the last one that was there to answer. pgx joins those of all that it has tried.
func decisiveError(err error) error {
	hosts, joined := errors.AsType[interface {
		error
		Unwrap() []error
	}](err)
	if !joined {
		return err
	}
	var decisive error
	for _, err := range hosts.Unwrap() {
		if _, answered := errors.AsType[*pgconn.PgError](err); decisive == nil || answered && !isUnavailable(err) {
			decisive = err
		}
	}
	return decisive
}

// isUnavailable reports whether a host cannot be reached, is stopping, has crashed, is starting, lets nobody
// into the database, or does not have the role that target_session_attrs asks for, as during a failover.
func isUnavailable(err error) bool {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return slices.Contains([]string{"57P01", "57P02", "57P03", "55000"}, pgErr.Code)
	}
	wrongRoles := []error{pgconn.ErrReadOnlyConnection, pgconn.ErrReadWriteConnection, pgconn.ErrPrimaryConnection, pgconn.ErrStandbyConnection}
	return dialkit.IsUnreachable(err) || slices.ContainsFunc(wrongRoles, func(role error) bool { return errors.Is(err, role) })
}

var (
	missingDatabase = regexp.MustCompile(`^no such database|database ".*" does not exist`)
	refusedLogin    = regexp.MustCompile(`authentication failed|^no such user|^login rejected`)
	serverIsDown    = regexp.MustCompile(`cannot connect to server|^server login has been failing|^server conn crashed|_timeout|shutting down`)
)

// limitMet returns the limit that the dial has met, if err reports one.
func limitMet(err error, own backend.ServerLimit) (limit backend.ServerLimit, met bool) {
	const tooManyConnections, protocolViolation = "53300", "08P01"
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	// PgBouncer has one code for all of its errors.
	bouncer := ok && pgErr.Code == protocolViolation &&
		(strings.HasPrefix(pgErr.Message, "no more connections allowed") || strings.HasPrefix(pgErr.Message, "client connections exceeded"))
	if !bouncer && (!ok || pgErr.Code != tooManyConnections) {
		return limit, false
	}
	// The server's message may be translated, but not the name of the function that gave it.
	limit.Server = own.Server
	switch {
	case pgErr.Routine == "InitializeSessionUserId", bouncer && strings.Contains(pgErr.Message, "max_user"):
		limit.User = own.User
	case pgErr.Routine == "CheckMyDatabase", bouncer && strings.Contains(pgErr.Message, "max_db"):
		limit.Database = own.Database
	}
	return limit, true
}
