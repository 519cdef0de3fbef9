package pgsession_test

// These tests drive a session through the contract of package backend, as the pool does, on a fake server and in fake time.

import (
	"context"
	"database/sql/driver"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/pgconfig"
	"github.com/connectionpool/connectionpool/postgres/internal/pgsession"
)

type rig struct {
	backend.Session
	t      *testing.T
	server *fakeServer
}

func (f *fakeServer) open(t *testing.T, options *pgsession.Options, at backend.Location) (*pgsession.Session, error) {
	config, err := pgx.ParseConfig("host=/ user=app sslmode=disable")
	require.NoError(t, err)
	config.DialFunc, f.cancels = f.dial, make(chan struct{})
	return pgsession.Open(t.Context(), options, connectionpool.Details{Database: "acme"}, at, config)
}

func script(t *testing.T, options *pgsession.Options, at backend.Location, body func(*testing.T, rig)) {
	synctest.Test(t, func(t *testing.T) {
		server := new(fakeServer)
		session, err := server.open(t, options, at)
		require.NoError(t, err)
		defer session.Close()
		server.take()
		body(t, rig{session, t, server})
	})
}

func (r rig) exec(ctx context.Context, statement string) error {
	_, err := r.SQL().(driver.ExecerContext).ExecContext(ctx, statement, nil)
	return err
}

// lend is a whole loan for one statement.
func (r rig) lend(ctx context.Context, scope backend.Scope, statement string) (backend.Verdict, error) {
	if r.BeginLoan(scope) {
		_, err := r.SetUp(ctx)
		require.NoError(r.t, err)
	}
	require.NoError(r.t, r.Resume(ctx))
	err := r.exec(ctx, statement)
	if err == nil {
		err = r.CheckNothingLeft(ctx)
	}
	verdict, _ := r.EndLoan(err != nil)
	return verdict, err
}

func (r rig) requests() []string {
	requests, _ := r.server.take()
	return requests
}

var perCall = backend.Location{SharedDatabase: "shop", Scope: pgsession.PerCall, FreeSwitch: true}

func schema(name string) *pgsession.Scope { return pgsession.NewScope("", []string{name}, nil) }

func TestTheVerdictFollowsWhatTheServerHasSaid(t *testing.T) {
	for statement, want := range map[string]backend.Verdict{
		"SELECT 1": backend.Sound, "SELECT refused": backend.Sound, "BEGIN": backend.Unfit, "DEMOTE": backend.Unfit, "CRASH": backend.Dead,
	} {
		script(t, new(pgsession.Options), backend.Location{}, func(t *testing.T, r rig) {
			r.server.refuse("refused")
			verdict, err := r.lend(t.Context(), nil, statement)
			assert.Equal(t, want, verdict, statement)
			if statement == "BEGIN" {
				assert.ErrorIs(t, err, backend.ErrLeavesTxOpen)
			}
		})
	}
}

func TestATimeoutReturnsAtOnceAndKeepsTheSession(t *testing.T) {
	script(t, new(pgsession.Options), backend.Location{}, func(t *testing.T, r rig) {
		began := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		verdict, err := r.lend(ctx, nil, "SLEEP")
		require.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, time.Second, time.Since(began))
		require.Equal(t, backend.Recovering, verdict)

		require.NoError(t, r.Clean(t.Context()))
		assert.Contains(t, r.requests()[1], "DISCARD ALL", "the borrower may not have freed its locks")
		assert.NoError(t, r.Check(t.Context()))
	})
}

func TestInterruptFailsTheRunningCall(t *testing.T) {
	script(t, new(pgsession.Options), backend.Location{}, func(t *testing.T, r rig) {
		time.AfterFunc(time.Second, r.Interrupt)
		verdict, err := r.lend(t.Context(), nil, "SLEEP")
		require.Error(t, err)
		assert.GreaterOrEqual(t, verdict, backend.Unfit)
	})
}

func TestASessionResetClearsAndThenRunsTheHookForEachBorrower(t *testing.T) {
	hooks := 0
	options := &pgsession.Options{ResetSession: true, AfterConnect: func(context.Context, connectionpool.Details, *pgx.Conn) error {
		hooks++
		return nil
	}}
	script(t, options, backend.Location{}, func(t *testing.T, r rig) {
		for loans := range 3 {
			verdict, err := r.lend(t.Context(), nil, "SELECT 1")
			require.NoError(t, err)
			require.Equal(t, backend.NeedsCleaning, verdict)
			assert.Equal(t, 2+loans, hooks)
			r.requests()
			require.NoError(t, r.Clean(t.Context()))
			assert.Contains(t, r.requests()[0], "RESET ALL")
		}
	})
}

func TestEachLoansScopeGoesInTheRoundTripOfItsFirstStatement(t *testing.T) {
	script(t, new(pgsession.Options), perCall, func(t *testing.T, r rig) {
		for _, name := range []string{"acme", "globex"} {
			verdict, err := r.lend(t.Context(), schema(name), "UPDATE t")
			require.NoError(t, err)
			assert.Equal(t, backend.Untidy, verdict)
			requests := r.requests()
			require.Len(t, requests, 1)
			assert.Regexp(t, `(?s)RESET ALL.*DISCARD TEMP.*"`+name+`".*COMMIT.*UPDATE t`, requests[0])
		}
		require.NoError(t, r.Clean(t.Context()))
		assert.Contains(t, r.requests()[0], "pg_advisory_unlock_all")

		require.ErrorIs(t, r.exec(t.Context(), "UPDATE t"), backend.ErrHidden, "outside a loan")
		assert.Empty(t, r.requests())
	})
}

func TestStatementsArePreparedAnewOnlyAfterAMigration(t *testing.T) {
	script(t, new(pgsession.Options), backend.Location{}, func(t *testing.T, r rig) {
		parses := func() []string {
			r.BeginLoan(nil)
			rows, err := r.SQL().(driver.QueryerContext).QueryContext(t.Context(), "UPDATE t", nil)
			require.NoError(t, err)
			require.NoError(t, rows.Close())
			_, _ = r.EndLoan(false)
			_, prepared := r.server.take()
			return prepared
		}
		assert.Len(t, parses(), 1)
		assert.Empty(t, parses())
		r.ForgetStatements()
		assert.Len(t, parses(), 1)
	})
}

func TestARefusedSwitchLeavesTheSessionFitForAnotherTenant(t *testing.T) {
	at := func(name string) backend.Location {
		return backend.Location{SharedDatabase: "shop", Scope: schema(name).Encode()}
	}
	script(t, new(pgsession.Options), at("acme"), func(t *testing.T, r rig) {
		require.True(t, r.Info().CanSwitch)
		r.server.refuse("forbidden")
		require.ErrorIs(t, r.Switch(t.Context(), "forbidden", at("forbidden")), backend.ErrRefused)
		r.requests()
		require.NoError(t, r.Switch(t.Context(), "globex", at("globex")))
		requests := r.requests()
		require.Len(t, requests, 1)
		assert.Regexp(t, `(?s)^DISCARD ALL.*"globex"`, requests[0])
	})
}

func TestWhatNeedsASessionOfItsOwnIsRefusedBehindAPooler(t *testing.T) {
	for _, at := range []backend.Location{{Scope: schema("acme").Encode()}, {Purpose: backend.Listener}, {Purpose: backend.AllRows}} {
		synctest.Test(t, func(t *testing.T) {
			_, err := (&fakeServer{pooler: true}).open(t, new(pgsession.Options), at)
			assert.ErrorIs(t, err, pgconfig.ErrPooler)
		})
	}
}
