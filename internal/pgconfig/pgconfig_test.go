package pgconfig_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/internal/pgconfig"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

func TestParseNamesTheCauseAndNeverThePassword(t *testing.T) {
	for connString, cause := range map[string]string{
		"jdbc:postgresql://u:hunter2@h/db?a=b":         "must begin with postgres://",
		"URL=postgres://u:hunter2@h/db":                "must begin with postgres://",
		"u:hunter2@h/db?sslmode=require":               "neither a URL nor",
		"host=h password=hunter2 sslmode=maybe":        "sslmode",
		"postgres://app:head@hunter2@db/shop":          "%40",
		"postgres://app:12/hunter2@db/shop":            "%2F",
		"postgres://db?user=app&password=head@hunter2": "%40",
		"postgres://db/shop?password=head&hunter2":     "%26",
		"postgres://db/shop?password=head&hunter2=a=b": "%3D",
		"postgres://db/shop?password=head&hunter2%=a":  "%25",
		"host=db;username=app;password=hunter2":        "separated by spaces",
		"Server=db;User Id=app;Password=hunter2":       "separated by spaces",
		"port=5432,password=hunter2":                   "separated by spaces",
		"Host=db User=app Password=hunter2":            "in small letters",
		"postgres://db/shop?pwd=hunter2":               "in small letters",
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
		"postgres://h":                                {},
		`"postgres://u:p@h/d"`:                        {"u", "p", "d"},
		"postgresql://u@h?a=b/c":                      {"u", "", ""},
		"postgres://h?dbname=d":                       {"", "", "d"},
		"host=h password='a b'":                       {"", "a b", ""},
		"host=h,i password='a;user=b'":                {"", "a;user=b", ""},
		"postgres://u:a?b#c@h/d?application_name=x@y": {"u", "a?b#c", "d"},
		"postgres://h/d?user=u@cloud":                 {"u@cloud", "", "d"},
	} {
		config, err := pgconfig.Parse(connString)
		require.NoError(t, err)
		user, password, database := pgconfig.Login(connString, config)
		assert.Equal(t, want, [3]string{user, password, database}, connString)
	}
}

func TestADrawnPasswordIsReadWholeOrRefused(t *testing.T) {
	for _, form := range []string{
		"postgres://app:%s@db/shop", "postgres://app:%s@db:5432/shop?sslmode=disable", "postgresql://app:%s@db", "host=db;user=app;password=%s", "Password=%s Host=db",
	} {
		for password := range dialertest.OddPasswords {
			connString := fmt.Sprintf(form, password)
			config, err := pgconfig.Parse(connString)
			if err != nil {
				assert.NotRegexp(t, dialertest.PasswordPart, err.Error(), connString)
				continue
			}
			assert.Equal(t, password, config.Password, connString)
			assert.NotRegexp(t, dialertest.PasswordPart, fmt.Sprint(config.Host, config.Port, config.User, config.Database, config.RuntimeParams), connString)
		}
	}
}
