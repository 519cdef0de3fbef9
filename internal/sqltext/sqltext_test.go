package sqltext_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool/internal/sqltext"
)

func TestKeyword(t *testing.T) {
	for query, want := range map[string]string{
		"select 1": "SELECT", " \n(Select 1)": "SELECT", "-- name: X :one\nUPDATE t": "UPDATE", "# note\n/* a */ begin;": "BEGIN",
		"/*! BEGIN */ SELECT": "", "/* never closed": "", "": "", "selection": "SELECTION",
	} {
		got, _ := sqltext.Keyword(query)
		assert.Equal(t, want, got, query)
		assert.Equal(t, want == "SELECT", sqltext.StartsWith(query, "INSERT", "SELECT"), query)
	}
}

func TestMaybeSeveral(t *testing.T) {
	assert.False(t, sqltext.MaybeSeveral("SELECT 1; \n"))
	assert.True(t, sqltext.MaybeSeveral("SELECT 1; BEGIN"))
}

func TestBegins(t *testing.T) {
	for query, want := range map[string]bool{
		"begin": true, "BEGIN IMMEDIATE;": true, "start transaction read only": true,
		"BEGIN; COMMIT": false, "BEGIN NOT ATOMIC SELECT 1 END": false, "START SLAVE": false,
	} {
		assert.Equal(t, want, sqltext.Begins(query), query)
	}
}

func TestReinterprets(t *testing.T) {
	for query, want := range map[string]bool{
		"SELECT 1": false, "SET @a = 1": false, "SET SQL_MODE = ''": true, "use other": true, "SELECT 1; USE other": true, "/*! USE a */": true,
	} {
		assert.Equal(t, want, sqltext.Reinterprets(query), query)
	}
}

var controls = map[string]sqltext.Control{
	"begin isolation level serializable":  sqltext.BeginControl,
	"/* a /* b */ c */ START TRANSACTION": sqltext.BeginControl,
	"SET -- x\rTRANSACTION READ ONLY":     sqltext.SetupControl,
	"COMMIT WORK; -- done":                sqltext.EndControl,
	"abort":                               sqltext.EndControl,
	"COMMIT AND CHAIN":                    sqltext.NoControl,
	"ROLLBACK TO one":                     sqltext.NoControl,
	"SET search_path = a":                 sqltext.NoControl,
	"/* /* */ BEGIN */ SELECT 1":          sqltext.NoControl,
	"beginning":                           sqltext.NoControl,
	"":                                    sqltext.NoControl,
}

func TestPostgresControl(t *testing.T) {
	for statement, want := range controls {
		assert.Equal(t, want, sqltext.PostgresControl([]byte(statement)), statement)
	}
}

// No text panics a reader, and nothing inside a comment changes what PostgresControl says.
func FuzzReaders(f *testing.F) {
	for statement := range controls {
		f.Add(statement)
	}
	for _, text := range []string{"/*", "/*/", "--", "#", "(((", "/*M!100 BEGIN */", "SET\x00", "\xff/**/\xfe", "ſet"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		word, rest := sqltext.Keyword(text)
		assert.True(t, strings.HasSuffix(text, rest))
		assert.True(t, sqltext.StartsWith(text, word))
		assert.False(t, sqltext.Begins(text) && word != "BEGIN" && word != "START")
		assert.False(t, sqltext.MaybeSeveral(text) && !sqltext.Reinterprets(text))
		assert.True(t, sqltext.Mentions(text+"RoLe", "role"))

		control := sqltext.PostgresControl([]byte(text))
		inLine, inBlock := strings.NewReplacer("\n", "", "\r", "").Replace(text), strings.NewReplacer("*", "", "/", "").Replace(text)
		for _, comment := range []string{"--" + inLine + "\n", "/* /*" + inBlock + "*/ " + inBlock + " */"} {
			assert.Equal(t, control, sqltext.PostgresControl([]byte(comment+text)))
			assert.Equal(t, sqltext.NoControl, sqltext.PostgresControl([]byte(comment+"DELETE FROM t")))
		}
	})
}
