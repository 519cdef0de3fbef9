// Package pgconfig checks where a PostgreSQL connection string leads, for the dialer and the fleet.
package pgconfig

import (
	"context"
	"errors"
	"regexp"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/internal/dialkit"
)

var (
	// A URL that stands where a key or a whole value should.
	strayURL    = regexp.MustCompile(`(?i)^[^=]*://|postgres(ql)?://`)
	settingName = regexp.MustCompile(`^[\w.$]+$`)
)

// Parse is pgx's, except that its errors never quote the string, and that it does
// not take a URL with something before it for key=value pairs. pgx would then dial
// the default host, and send it the URL as the name of a setting.
func Parse(connString string) (*pgx.ConnConfig, error) {
	connString = dialkit.Unquote(connString)
	if !isURL(connString) && strayURL.MatchString(connString) {
		return nil, malformed("a URL must begin with postgres:// or postgresql://, with nothing such as jdbc: or a variable's name before it")
	}
	config, err := pgx.ParseConfig(connString)
	if err != nil {
		// pgx quotes the string, and in a malformed one it can miss the password.
		if parseErr, ok := errors.AsType[*pgconn.ParseConfigError](err); ok {
			parseErr.ConnString = ""
		}
		return nil, malformed(strings.TrimPrefix(err.Error(), "cannot parse ``: "))
	}
	for name := range config.RuntimeParams {
		if !settingName.MatchString(name) {
			return nil, malformed("it is neither a URL nor key=value pairs")
		}
	}
	return config, nil
}

func malformed(cause string) error { return errors.New("malformed connection string: " + cause) }

// IsPooled reports whether pg may not keep one session of the server's. A pooler
// gives itself away by making up the process id that it reports.
func IsPooled(ctx context.Context, pg *pgconn.PgConn) (bool, error) {
	// A standby refuses serializable, which may be the default.
	results, err := pg.Exec(ctx, "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SELECT pg_catalog.pg_backend_pid()").ReadAll()
	if err != nil {
		return false, err
	}
	known := len(results) == 2 && len(results[1].Rows) == 1 && len(results[1].Rows[0]) == 1
	return !known || string(results[1].Rows[0][0]) != strconv.FormatUint(uint64(pg.PID()), 10), nil
}

// RefusePooler fails if pg IsPooled.
func RefusePooler(ctx context.Context, pg *pgconn.PgConn) error {
	pooled, err := IsPooled(ctx, pg)
	if pooled {
		return ErrPooler
	}
	return err
}

// ErrPooler is RefusePooler's.
var ErrPooler = errors.New("the connection goes through a pooler such as PgBouncer, " +
	"which in transaction mode shares a session among its clients: connect to the server itself")
