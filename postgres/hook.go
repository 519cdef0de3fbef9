package postgres

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/connectionpool/connectionpool/internal/pgwire"
	"github.com/connectionpool/connectionpool/internal/redact"
)

// runHookAndCheck does what follows a dial, a switch or a clearing, once any scope is set.
func (c *conn) runHookAndCheck(ctx context.Context) error {
	sent, err := c.runHook(ctx)
	if err == nil && c.wire.Answered && c.sessionScope != nil {
		err = c.keepHookSettings(ctx, sent)
	}
	if err != nil {
		return err
	}
	return c.checkSessionRole(ctx)
}

// runHook runs the user's hook for new sessions, and returns what it has sent to the server.
// The wire's Answered then says whether it has run anything.
func (c *conn) runHook(ctx context.Context) (sent []byte, err error) {
	c.wire.Answered, c.needsHook = false, false
	hook := c.dialer.afterConnect
	if hook == nil {
		return nil, nil
	}
	c.wire.SpareSession(false)
	wasReadOnly, status := c.readOnly(), c.pg.TxStatus()
	c.hookRan, c.pinging = true, false
	var record bytes.Buffer
	c.wire.Record(&record)
	defer c.wire.Record(nil)
	if err := hook(ctx, c.details, c.pgx); err != nil {
		return nil, fmt.Errorf("after connect: %w", redact.Error(err, c.pgx.Config().Password))
	}
	if c.pg.TxStatus() != status {
		return nil, errors.New("after connect: the hook left a transaction open, or ended one that it had not begun")
	}
	c.readOnlyMeant = c.readOnlyMeant || !wasReadOnly && c.readOnly()
	return record.Bytes(), nil
}

// dottedName matches whatever could be the name of a custom setting.
var dottedName = regexp.MustCompile(`[\pL_][\pL\d_$]*(\.[\pL_][\pL\d_$]*)+`)

// settingsSQL lists the settings that have been made in the session. The server lists no custom
// ones, so it is asked about each name in $1.
const settingsSQL = `WITH known AS MATERIALIZED (SELECT pg_catalog.lower(name) AS name, source FROM pg_catalog.pg_settings)
	SELECT name, pg_catalog.current_setting(name, true) FROM (
		SELECT name FROM known WHERE source = 'session' AND name NOT IN ('transaction_isolation', 'transaction_read_only', 'transaction_deferrable')
		UNION (SELECT pg_catalog.unnest(pg_catalog.string_to_array(pg_catalog.lower($1), ' ')) EXCEPT SELECT name FROM known)
		UNION VALUES ('role'), ('search_path')
	) names ORDER BY name`

// readSettings runs first, and then returns the role, the path and the settings that the session
// has. It asks about the custom settings that given names, and any that are mentioned in sent.
func (c *conn) readSettings(ctx context.Context, given *scope, sent []byte, first ...pgwire.Step) (scope, error) {
	names := dottedName.FindAllString(strings.ReplaceAll(string(sent), `"`, ""), -1)
	for _, setting := range given.settings {
		names = append(names, setting.name)
	}
	ask := pgwire.Step{SQL: settingsSQL, Args: [][]byte{append([]byte{}, strings.Join(names, " ")...)}}
	results, err := c.runSteps(ctx, append(first, ask)...)
	if err != nil {
		return scope{}, err
	}
	var found scope
	for _, row := range results[len(first)] {
		switch name, value := string(row[0]), string(row[1]); {
		case row[1] == nil, name == "role" && value == "none":
		case name == "role":
			found.role = value
		case name == "search_path":
			found.path = cmp.Or(value, `""`)
		default:
			found.settings = append(found.settings, setting{name, value})
		}
	}
	return found, nil
}
