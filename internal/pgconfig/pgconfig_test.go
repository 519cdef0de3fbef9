package pgconfig_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/internal/pgconfig"
)

func TestParseNamesTheCauseAndNeverThePassword(t *testing.T) {
	for connString, cause := range map[string]string{
		"jdbc:postgresql://u:hunter2@h/db?a=b":  "must begin with postgres://",
		"URL=postgres://u:hunter2@h/db":         "must begin with postgres://",
		"u:hunter2@h/db?sslmode=require":        "neither a URL nor",
		"host=h password=hunter2 sslmode=maybe": "sslmode",
	} {
		_, err := pgconfig.Parse(connString)
		require.ErrorContains(t, err, cause)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestLoginLeavesOutWhatTheEnvironmentSupplies(t *testing.T) {
	for _, name := range []string{"PGUSER", "PGPASSWORD", "PGDATABASE"} {
		t.Setenv(name, "environment")
	}
	for connString, want := range map[string][3]string{
		"postgres://h":           {},
		`"postgres://u:p@h/d"`:   {"u", "p", "d"},
		"postgresql://u@h?a=b/c": {"u", "", ""},
		"postgres://h?dbname=d":  {"", "", "d"},
		"host=h password='a b'":  {"", "a b", ""},
	} {
		config, err := pgconfig.Parse(connString)
		require.NoError(t, err)
		user, password, database := pgconfig.Login(connString, config)
		assert.Equal(t, want, [3]string{user, password, database}, connString)
	}
}
