package dialkit_test

import (
	"context"
	"database/sql/driver"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/dialkit"
)

func TestUnquote(t *testing.T) {
	for pasted, want := range map[string]string{
		"\uFEFF 'host=h'\r\n": "host=h", `"a"`: "a", `'a"`: `'a"`, `password=a\ `: `password=a\ `, `'`: `'`,
	} {
		assert.Equal(t, want, dialkit.Unquote(pasted))
	}
}

func TestResolve(t *testing.T) {
	router := dialkit.Router[string]{
		HasLogin:  true,
		Base:      func() string { return "base" },
		Parse:     func(server string) (string, error) { return "parsed " + server, nil },
		CheckName: func(string, string) error { return nil },
		Route: func(_ context.Context, d cp.Details) (string, string, error) {
			if d.Database == "far" {
				return "other", "renamed", nil
			}
			return "", "", nil
		},
	}
	for name, want := range map[string][2]string{"near": {"base", "near"}, "far": {"parsed other", "renamed"}} {
		config, login, err := router.Resolve(t.Context(), cp.Details{Auth: cp.Auth{User: "u"}, Database: name})
		require.NoError(t, err)
		assert.Equal(t, want, [2]string{config, login.Database})
	}
	_, _, err := router.Resolve(t.Context(), cp.Details{Database: "near"})
	require.ErrorContains(t, err, "Details")

	errNoToken := errors.New("no token")
	router.Credentials = func(context.Context, cp.Details) (cp.Auth, error) { return cp.Auth{}, errNoToken }
	_, _, err = router.Resolve(t.Context(), cp.Details{Database: "near"})
	require.ErrorIs(t, err, errNoToken)
}

// A recorder is a driver's connection that only lists its statements.
type recorder struct {
	dialkit.DriverConn
	ran []string
}

func (*recorder) IsValid() bool { return true }

func (r *recorder) ExecContext(_ context.Context, query string, _ []driver.NamedValue) (driver.Result, error) {
	r.ran = append(r.ran, query)
	return driver.ResultNoRows, nil
}

func TestOnlyAStatementThatMayChangeTheSessionCostsACleaning(t *testing.T) {
	for query, want := range map[string]backend.Verdict{
		"select 1;": backend.Sound, "SELECT 1; BEGIN": backend.NeedsCleaning, "CALL p()": backend.NeedsCleaning, "/*! BEGIN */": backend.NeedsCleaning,
	} {
		c := &dialkit.Conn{DriverConn: new(recorder), MultiStatements: true}
		_, err := c.ExecContext(t.Context(), query, nil)
		require.NoError(t, err)
		verdict, _ := c.EndLoan(false)
		assert.Equal(t, want, verdict, query)
	}
}

func TestTheDialsHookIsResetBeforeItRunsForABorrower(t *testing.T) {
	type who struct{}
	hook := func(verb string) dialkit.Hook {
		return func(ctx context.Context, _ cp.Details, exec func(string, ...any) error) error {
			return exec(verb + ctx.Value(who{}).(string))
		}
	}
	raw := new(recorder)
	c := &dialkit.Conn{DriverConn: raw, AfterConnect: hook("USE "), Reset: hook("undo ")}
	require.NoError(t, c.RunAfterConnect(context.WithValue(t.Context(), who{}, "dialer")))
	reinterpreted, err := c.SetUp(context.WithValue(t.Context(), who{}, "borrower"))
	require.NoError(t, err)
	require.NoError(t, c.Clear(t.Context()))
	assert.True(t, reinterpreted)
	assert.Equal(t, []string{"USE dialer", "undo dialer", "USE borrower", "undo borrower"}, raw.ran)
}
