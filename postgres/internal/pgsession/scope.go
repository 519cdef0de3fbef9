package pgsession

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
)

// A Scope is what to set in a session, and what must then be true. It is never changed once it is in use.
type Scope struct {
	role        string // or ""
	firstSchema string // or ""
	path        string // the value of search_path, or ""
	settings    []setting
}

type setting struct{ name, value string }

// PerCall is the Location.Scope of every tenant whose scope comes with each call.
const PerCall = "per call"

// NewScope takes names and values that are text, with no NUL byte and no empty schema.
func NewScope(role string, schemas []string, settings map[string]string) *Scope {
	s := &Scope{role: role, settings: make([]setting, 0, len(settings))}
	for i, schema := range schemas {
		if i == 0 {
			s.firstSchema = schema
		} else {
			s.path += ","
		}
		s.path += `"` + strings.ReplaceAll(schema, `"`, `""`) + `"` // the value is a list, even when bound
	}
	for name, value := range settings {
		s.settings = append(s.settings, setting{name, value})
	}
	slices.SortFunc(s.settings, func(a, b setting) int { return strings.Compare(a.name, b.name) })
	return s
}

// Encode returns a Location.Scope, which is equal for equal scopes and never empty.
func (s *Scope) Encode() string {
	var buffer [128]byte
	text := buffer[:0]
	for _, field := range [...]string{s.role, s.firstSchema, s.path} {
		text = append(append(text, field...), 0)
	}
	for _, setting := range s.settings {
		text = append(append(append(append(text, setting.name...), 0), setting.value...), 0)
	}
	return string(text)
}

// decodeScope is the reverse of Encode. It takes "" for the zero Scope.
func decodeScope(text string) *Scope {
	if text == "" {
		return new(Scope)
	}
	fields := strings.Split(strings.TrimSuffix(text, "\x00"), "\x00")
	s := &Scope{role: fields[0], firstSchema: fields[1], path: fields[2]}
	for pair := range slices.Chunk(fields[3:], 2) {
		s.settings = append(s.settings, setting{pair[0], pair[1]})
	}
	return s
}

// hasScope reports whether the sessions of a location have anything set for each loan.
func hasScope(at backend.Location) bool {
	return at.Scope == PerCall || at.SharedDatabase != "" || !decodeScope(at.Scope).isZero()
}

func (s *Scope) isZero() bool { return s.role == "" && s.path == "" && len(s.settings) == 0 }

func (s *Scope) sets(name string) bool {
	return slices.ContainsFunc(s.settings, func(other setting) bool { return strings.EqualFold(other.name, name) })
}

// addStartupParams makes s the default of a session that is about to be dialed.
func (s *Scope) addStartupParams(params map[string]string) {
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

// A base is what a hook or a pooler has set in a session, and lies under a scope.
type base struct {
	Scope
	maker         string // the role that makes its settings, or "" for the login's own
	authorization string // the session_authorization, or "" for the login
}

// appendPairs appends the names and the values that give a session s on top of b, which may be nil.
// The scope's settings are made with the rights of its role.
func (s *Scope) appendPairs(pairs []string, b *base) []string {
	role, path := s.role, s.path
	if b != nil {
		role, path = cmp.Or(role, b.role), cmp.Or(path, b.path)
		if b.authorization != "" {
			pairs = append(pairs, "session_authorization", pgwire.Null)
		}
		if len(b.settings) > 0 {
			pairs = appendSettings(append(pairs, "role", cmp.Or(b.maker, pgwire.Null)), b.settings)
		}
		if b.authorization != "" {
			pairs = append(pairs, "session_authorization", b.authorization)
		}
	}
	pairs = append(pairs, "role", cmp.Or(role, pgwire.Null)) // NULL means the login's default
	if path != "" {
		pairs = append(pairs, "search_path", path)
	}
	return appendSettings(pairs, s.settings)
}

func appendSettings(pairs []string, settings []setting) []string {
	for _, setting := range settings {
		pairs = append(pairs, setting.name, setting.value)
	}
	return pairs
}

// step returns the statement that sets s on top of b, for the transaction if local, and else for the session.
func (s *Scope) step(b *base, local bool) pgwire.Step {
	return setStep(s.appendPairs(nil, b), s.firstSchema, local)
}

// setStep returns the statement that sets pairs of names and values. It raises an error unless firstSchema, if
// there is one, is then in use. The server would skip it in silence, and find tables in the next.
func setStep(pairs []string, firstSchema string, local bool) pgwire.Step {
	shape := stepShape{pairs: len(pairs) / 2, local: local, guarded: firstSchema != ""}
	if shape.guarded {
		pairs = append(pairs, firstSchema)
	}
	return pgwire.Step{SQL: shape.sql(), Args: pairs, Kind: pgwire.Scoping}
}

// A stepShape is all that the text of a scope's statement depends on. Names and values are bound.
type stepShape struct {
	pairs          int
	local, guarded bool
}

var stepTexts sync.Map // from stepShape to string

func (shape stepShape) sql() string {
	if text, known := stepTexts.Load(shape); known {
		return text.(string)
	}
	var columns []string
	for i := range shape.pairs {
		columns = append(columns, fmt.Sprintf("pg_catalog.set_config($%d, $%d, %t)", 2*i+1, 2*i+2, shape.local))
	}
	if schema := fmt.Sprint("$", 2*shape.pairs+1); shape.guarded {
		// A missing schema is looked for first, since its tenant's role is likely to be missing too.
		columns = slices.Concat([]string{guard("pg_catalog.to_regnamespace(pg_catalog.quote_ident("+schema+")) IS NOT NULL", schemaIsMissing)},
			columns, []string{guard("pg_catalog.current_schema() = "+schema+"::pg_catalog.name", schemaIsNotUsed)})
	}
	text := "SELECT " + strings.Join(columns, ", ")
	stepTexts.Store(shape, text)
	return text
}

// guard returns an expression that raises an error with message unless condition holds.
// Plain SQL cannot raise one of its own, so it casts the message to a number.
func guard(condition, message string) string {
	return "(CASE WHEN " + condition + " THEN '0' ELSE '" + message + "' END)::pg_catalog.int4"
}

const (
	schemaIsMissing = "connectionpool: the first schema is missing"
	schemaIsNotUsed = "connectionpool: the first schema is not in use"
	roleIsNotUsed   = "connectionpool: the role is not in use"
	otherSession    = "connectionpool: the session has lost its scope"
)

// guards returns the statements that raise an error unless the session has the first schema and the role of s.
func (s *Scope) guards() (steps []pgwire.Step) {
	if s.firstSchema != "" {
		steps = append(steps, setStep(nil, s.firstSchema, false))
	}
	if s.role != "" {
		sql := "SELECT " + guard("current_user = $1::pg_catalog.name", roleIsNotUsed)
		steps = append(steps, pgwire.Step{SQL: sql, Args: []string{s.role}, Kind: pgwire.Scoping})
	}
	return steps
}

func isOtherSession(err error) bool { return strings.Contains(err.Error(), otherSession) }

// explain puts the error of one of the statements of s in a user's words.
func (s *Scope) explain(err error) error {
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
	case isOtherSession(pgErr):
		return errors.New("the session no longer has this call's scope: either a routine has run RESET ALL, " +
			"or a pooler has changed the session and the dialer needs the option BehindPooler")
	}
	return fmt.Errorf("setting the scope: %w", err)
}
