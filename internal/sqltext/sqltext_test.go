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
