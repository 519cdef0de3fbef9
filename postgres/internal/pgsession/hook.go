package pgsession

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/redact"
	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
)

// A hookState says where the user's hook for new sessions stands.
type hookState struct {
	ran bool // since the session was last cleared
	due bool // the session has been discarded since it last ran
}

// runHookAndCheck does what follows a dial, a switch or a clearing of a session that is one tenant's, once any scope is set.
func (s *Session) runHookAndCheck(ctx context.Context) error {
	sent, err := s.runHook(ctx, s.details)
	if err == nil && len(sent) > 0 {
		err = s.scoping.afterHook(ctx, sent)
	}
	if err != nil {
		return err
	}
	s.noteParameters()
	scope := s.scoping.scope()
	if scope.role == "" && s.hook.ran {
		delete(s.safeRoles.names, "") // the hook may have set any
	}
	if s.needsRoleCheck(scope) {
		return s.checkRole(ctx, scope)
	}
	return nil
}

// runHook returns what the hook has sent to the server, which is empty only if it has run nothing.
func (s *Session) runHook(ctx context.Context, d connectionpool.Details) (sent []byte, err error) {
	s.wire.Answered, s.hook.due = false, false
	if s.options.AfterConnect == nil {
		return nil, nil
	}
	wasReadOnly, status := s.readOnly(), s.pg.TxStatus()
	s.hook.ran, s.loan.pinging = true, false
	var record bytes.Buffer
	s.wire.SpareSession(false)
	s.wire.Record(&record)
	defer s.wire.Record(nil)
	s.wire.Unguard() // the hook has pgx's own connection
	if err := s.options.AfterConnect(ctx, d, s.pgx); err != nil {
		return nil, fmt.Errorf("after connect: %w", redact.Error(err, s.pgx.Config().Password))
	}
	if s.pg.TxStatus() != status {
		return nil, errors.New("after connect: the hook left a transaction open, or ended one that it had not begun")
	}
	s.fitness.readOnlyMeant = s.fitness.readOnlyMeant || !wasReadOnly && s.readOnly()
	if !s.wire.Answered {
		return nil, nil
	}
	return append(record.Bytes(), ' '), nil // a batch can pass the wire by
}

// ask runs a query of the pool's own, inside a transaction if one is open, and returns its rows.
func (s *Session) ask(ctx context.Context, sql string, args ...string) ([][][]byte, error) {
	if s.pg.TxStatus() == 'I' {
		return s.wire.Run(ctx, pgwire.Begin, pgwire.Step{SQL: sql, Args: args, Kind: pgwire.Reading}, pgwire.Commit)
	}
	values := make([][]byte, len(args))
	for i, arg := range args {
		if arg != pgwire.Null {
			values[i] = append([]byte{}, arg...)
		}
	}
	result := s.pg.ExecParams(ctx, sql, values, nil, nil, nil).Read()
	return result.Rows, result.Err
}

var (
	word = regexp.MustCompile(`[\pL_][\pL\d_$]*`)
	// dottedName matches whatever could be the name of a custom setting.
	dottedName = regexp.MustCompile(word.String() + `(\.` + word.String() + `)+`)
)

// routinesSQL lists the sources of the routines that the words in $1 may call, and of those that these may call.
const routinesSQL = `WITH RECURSIVE called(source) AS (SELECT $1::pg_catalog.text COLLATE "C" UNION
	SELECT COALESCE(NULLIF(prosrc, ''), pg_catalog.pg_get_functiondef(p.oid)) FROM called, pg_catalog.pg_proc p
	WHERE p.oid >= 16384 AND prokind IN ('f', 'p')
	AND proname = ANY (pg_catalog.regexp_split_to_array(source || ' ' || pg_catalog.lower(source), '\W+')::pg_catalog.name[])
) SELECT source FROM called`

// appendCalledRoutines appends the sources of the routines that sent may have called, if the session may read them.
func (s *Session) appendCalledRoutines(ctx context.Context, sent []byte) ([]byte, error) {
	rows, err := s.ask(ctx, "SELECT WHERE pg_catalog.has_table_privilege('pg_catalog.pg_proc', 'SELECT')")
	if len(rows) > 0 {
		rows, err = s.ask(ctx, routinesSQL, strings.Join(word.FindAllString(string(sent), -1), " "))
	}
	for _, row := range rows {
		sent = append(append(sent, ' '), row[0]...)
	}
	return sent, err
}

// settingsSQL lists the settings that have been made in the session. The server lists no custom
// ones, so it is asked about each name in $1.
const settingsSQL = `WITH known AS MATERIALIZED (SELECT pg_catalog.lower(name) AS name, source FROM pg_catalog.pg_settings)
	SELECT name, pg_catalog.current_setting(name, true) FROM (
		SELECT name FROM known WHERE source = 'session' AND name NOT IN ('transaction_isolation', 'transaction_read_only', 'transaction_deferrable')
		UNION (SELECT pg_catalog.unnest(pg_catalog.string_to_array(pg_catalog.lower($1), ' ')) EXCEPT SELECT name FROM known)
		UNION VALUES ('role') UNION SELECT 'search_path' WHERE $2
	) names ORDER BY name`

// readSettings returns the role, the path and the settings that have been set in the session. It asks about
// the custom settings that text mentions. anyPath has it return the path even if that is the default.
func (s *Session) readSettings(ctx context.Context, text []byte, anyPath bool) (*base, error) {
	names := dottedName.FindAllString(strings.ReplaceAll(string(text), `"`, ""), -1)
	rows, err := s.ask(ctx, settingsSQL, strings.Join(names, " "), strconv.FormatBool(anyPath))
	found := new(base)
	for _, row := range rows {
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
	return found, err
}
