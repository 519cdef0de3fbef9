package pgconfig

import (
	"net/url"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool/internal/dialkit"
)

// Login returns the user, the password and the database that connString itself names. config
// is what Parse made of it, in which the environment and the defaults fill the gaps.
func Login(connString string, config *pgx.ConnConfig) (user, password, database string) {
	connString = dialkit.Unquote(connString)
	hasUser, hasPassword, hasDatabase := namedInPairs(connString)
	if isURL(connString) {
		hasUser, hasPassword, hasDatabase = namedInURL(connString)
	}
	ifNamed := func(named bool, value string) string {
		if named {
			return value
		}
		return ""
	}
	return ifNamed(hasUser, config.User), ifNamed(hasPassword, config.Password), ifNamed(hasDatabase, config.Database)
}

func isURL(connString string) bool {
	return strings.HasPrefix(connString, "postgres://") || strings.HasPrefix(connString, "postgresql://")
}

// namedInPairs lets pgx do the reading: a later pair overrides an earlier one.
func namedInPairs(pairs string) (user, password, database bool) {
	const absent = "\x01"
	config, err := pgx.ParseConfig("user=" + absent + " password=" + absent + " dbname=" + absent + " " + pairs)
	if err != nil {
		return false, false, false
	}
	return config.User != absent, config.Password != absent, config.Database != absent
}

func namedInURL(text string) (user, password, database bool) {
	_, text, _ = strings.Cut(text, "://")
	var login string
	if at := strings.IndexAny(text, "@/"); at >= 0 && text[at] == '@' {
		login, text = text[:at], text[at+1:]
	}
	name, secret, _ := strings.Cut(login, ":")
	text, rawQuery, _ := strings.Cut(text, "?")
	_, path, _ := strings.Cut(text, "/")
	query, _ := url.ParseQuery(rawQuery)
	return name != "" || query.Has("user"), secret != "" || query.Has("password"), path != "" || query.Has("dbname") || query.Has("database")
}
