package postgres

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/pgwire"
)

// A scope is a Scope in the server's terms: what to set, and what must then be true. It is never changed.
type scope struct {
	role        string // or ""
	firstSchema string // or ""
	path        string // the value of search_path, or ""
	settings    []setting
}

type setting struct{ name, value string }

func newScope(role string, schemas []string) scope {
	s := scope{role: role}
	for i, schema := range schemas {
		if i == 0 {
			s.firstSchema = schema
		} else {
			s.path += ","
		}
		s.path += `"` + strings.ReplaceAll(schema, `"`, `""`) + `"` // the value is a list, even when bound
	}
	return s
}

func (s *scope) isZero() bool { return s.role == "" && s.path == "" && len(s.settings) == 0 }

func (s *scope) sets(name string) bool {
	return slices.ContainsFunc(s.settings, func(other setting) bool { return strings.EqualFold(other.name, name) })
}

// step returns the statement that sets s, for the session or else for the transaction. It raises
// an error unless the first schema is there. The server would skip it in silence, and find tables in the next.
func (s *scope) step(forSession bool) pgwire.Step {
	args := make([][]byte, 0, 4+2*len(s.settings))
	var text []byte // one allocation for most scopes
	text = slices.Grow(text, 128)
	add := func(value string) {
		text = append(text, value...)
		args = append(args, text[len(text)-len(value):len(text):len(text)])
	}
	// The role goes first, so that the rest is set with its rights. NULL means the login's default.
	if s.role == "" {
		args = append(args, nil)
	} else {
		add(s.role)
	}
	if s.path != "" {
		add("search_path")
		add(s.path)
	}
	for _, setting := range s.settings {
		add(setting.name)
		add(setting.value)
	}
	shape := stepShape{pairs: len(args) / 2, forSession: forSession, guarded: s.firstSchema != ""}
	if shape.guarded {
		add(s.firstSchema)
	}
	return pgwire.Step{SQL: shape.sql(), Args: args}
}

// A stepShape is all that the text of a scope's statement depends on. Names and values are bound.
type stepShape struct {
	pairs               int
	forSession, guarded bool
}

var stepTexts sync.Map // from stepShape to string

func (shape stepShape) sql() string {
	if text, known := stepTexts.Load(shape); known {
		return text.(string)
	}
	text := fmt.Sprintf("SELECT pg_catalog.set_config('role', $1, %t)", !shape.forSession)
	for i := 1; i <= shape.pairs; i++ {
		text += fmt.Sprintf(", pg_catalog.set_config($%d, $%d, %t)", 2*i, 2*i+1, !shape.forSession)
	}
	if shape.guarded {
		text += ", " + guardSQL(fmt.Sprint("$", 2*shape.pairs+2))
	}
	stepTexts.Store(shape, text)
	return text
}

// Plain SQL cannot raise an error of its own, so a guard casts one of these to a number.
const (
	schemaIsMissing = "connectionpool: the first schema is missing"
	schemaIsNotUsed = "connectionpool: the first schema is not in use"
	roleIsNotUsed   = "connectionpool: the role is not in use"
)

func guardSQL(schemaParameter string) string {
	return fmt.Sprintf(`(CASE WHEN pg_catalog.current_schema() = %[1]s::pg_catalog.name THEN '0'
		WHEN pg_catalog.to_regnamespace(pg_catalog.quote_ident(%[1]s)) IS NULL THEN '%[2]s' ELSE '%[3]s' END)::pg_catalog.int4`,
		schemaParameter, schemaIsMissing, schemaIsNotUsed)
}

// guards returns the statements that raise an error unless the session has the first schema and the role of s.
func (s *scope) guards() (steps []pgwire.Step) {
	if s.firstSchema != "" {
		steps = append(steps, pgwire.Step{SQL: "SELECT " + guardSQL("$1"), Args: [][]byte{[]byte(s.firstSchema)}})
	}
	if s.role != "" {
		const guard = "SELECT (CASE WHEN current_user = $1::pg_catalog.name THEN '0' ELSE '" + roleIsNotUsed + "' END)::pg_catalog.int4"
		steps = append(steps, pgwire.Step{SQL: guard, Args: [][]byte{[]byte(s.role)}})
	}
	return steps
}

// explain puts the error of one of the statements of s in a user's words.
func (s *scope) explain(err error) error {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	switch {
	case !ok:
		return err
	case strings.Contains(pgErr.Message, schemaIsMissing):
		return dialkit.UnknownTenant(fmt.Errorf("the schema %q does not exist", s.firstSchema))
	case strings.Contains(pgErr.Message, schemaIsNotUsed):
		return fmt.Errorf("the role lacks USAGE on the schema %q, or the hook has put another first in the search_path", s.firstSchema)
	case strings.Contains(pgErr.Message, roleIsNotUsed):
		return fmt.Errorf("the hook has replaced the scope's role %q", s.role)
	}
	return fmt.Errorf("setting the scope: %w", err)
}

// addStartupParams makes s the default of a session that is about to be dialed.
func (s *scope) addStartupParams(params map[string]string) {
	for _, setting := range s.settings {
		params[setting.name] = setting.value
	}
	if s.path != "" {
		params["search_path"] = s.path
	}
	if s.role != "" {
		params["role"] = s.role
	}
}
