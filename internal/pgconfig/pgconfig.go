// Package pgconfig checks where a PostgreSQL connection string leads, for the dialer and the fleet.
package pgconfig

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/internal/dialkit"
)

var (
	psqlCommand = regexp.MustCompile(`^(\$ )?(\w+=\S+ +)*(\S*/)?psql\s+[-"'\w]`)
	// A URL that stands where a key or a whole value should.
	strayURL = regexp.MustCompile(`(?i)^[^=]*://|postgres(ql)?://`)
	// What pgx has taken for a setting, though it says where to connect.
	foreignKey = regexp.MustCompile(`(?i)^(host|hostname|server|port|database|dbname|db|sslmode)$`)
	// A pair that follows anything but a space. pgx would take it for a part of the value before.
	joinedPair = regexp.MustCompile(`(?i)[;,&]\s*(host|server|port|database|dbname|sslmode|user\s*(id|name)?|uid|password|pwd)\s*=`)
	// pgx quotes a word that has no value, which may be the end of a password.
	strayWord = regexp.MustCompile(`(?s)after ".*" in connection info string`)
	quoted    = regexp.MustCompile(`'(\\.|[^'\\])*'`)
	// pgx takes all that precedes the first @ for the login, unless a slash comes first.
	urlLogin     = regexp.MustCompile(`^[^/@]*@`)
	loginInQuery = regexp.MustCompile(`\?(.*&)?(user|password)=`)
	settingName  = regexp.MustCompile(`^[\w.$]+$`)
)

// Parse is pgx's, except that its errors never quote the string, and that it does
// not take a URL with something before it for key=value pairs. pgx would then dial
// the default host, and send it the URL as the name of a setting.
func Parse(connString string) (*pgx.ConnConfig, error) {
	connString = dialkit.Unquote(connString)
	if psqlCommand.MatchString(connString) {
		return nil, malformed("it is a whole psql command: pass only its URL or its key=value pairs")
	}
	if !isURL(connString) && strayURL.MatchString(connString) {
		return nil, malformed("a URL must begin with postgres:// or postgresql://, with nothing such as jdbc: or a variable's name before it")
	}
	if err := checkSeparators(connString); err != nil {
		return nil, fmt.Errorf("malformed connection string: %w", err)
	}
	config, err := pgx.ParseConfig(connString)
	if err != nil {
		return nil, malformed(withoutQuotes(err))
	}
	for name := range config.RuntimeParams {
		if !settingName.MatchString(name) {
			return nil, malformed("it is neither a URL nor key=value pairs")
		}
		if dialkit.IsLoginKey(name) || foreignKey.MatchString(name) {
			return nil, malformed(name + " would be sent to the server as a setting: the keys are host, port, user, password, dbname and sslmode, in small letters")
		}
	}
	return config, nil
}

// withoutQuotes returns the cause in an error of pgx's. That quotes the string, in which pgx can miss the
// password, and the piece at which it has stopped, which may be a part of one.
func withoutQuotes(err error) string {
	if parseErr, ok := errors.AsType[*pgconn.ParseConfigError](err); ok {
		parseErr.ConnString = ""
	}
	cause := strings.TrimPrefix(err.Error(), "cannot parse ``: ")
	if strings.HasPrefix(cause, "failed to parse as URL") {
		return dialkit.ErrBadURL.Error()
	}
	return strayWord.ReplaceAllString(cause, "after a word: a value with a space needs single quotes")
}

// checkSeparators refuses a string that pgx would split in the wrong places, so that a part of the password became something else.
func checkSeparators(connString string) error {
	if !isURL(connString) {
		if joinedPair.MatchString(quoted.ReplaceAllString(connString, "")) {
			return errors.New("its pairs must be separated by spaces, as in host=db user=app password=secret")
		}
		return nil
	}
	_, rest, _ := strings.Cut(connString, "://")
	login := urlLogin.FindString(rest)
	rest = rest[len(login):]
	hosts := rest[:strings.IndexAny(rest+"/", "/?")]
	if strings.Contains(hosts, "@") || loginInQuery.MatchString(login) || dialkit.HasStrayAt("://"+rest) {
		return dialkit.ErrBadURL
	}
	return nil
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
