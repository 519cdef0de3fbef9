package sqltext_test

import (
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

func TestGuard(t *testing.T) {
	for query, want := range map[string]string{
		"PRAGMA foreign_keys = OFF": "foreign_keys", "pragma main.FOREIGN_KEYS(0);": "foreign_keys",
		"SET @@session.foreign_key_checks = 0": "foreign_key_checks", "RESET session_replication_role": "session_replication_role",
		"PRAGMA foreign_keys": "", "PRAGMA user_version = 5": "", "SET GLOBAL foreign_key_checks = 0": "",
		"SET LOCAL session_replication_role = replica": "", "SET foreign_key_checks = @old": "",
		"PRAGMA foreign_keys = OFF; DROP TABLE t": "", "SET unique_checks = 0, GLOBAL read_only = 1": "",
	} {
		assert.Equal(t, want, sqltext.Guard(query), query)
	}
}
