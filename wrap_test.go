package connectionpool_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
)

// A middleware is a driver whose Open is a function of the driver that it wraps.
type middleware struct {
	inner driver.Driver
	open  func(inner driver.Driver, name string) (driver.Conn, error)
}

func (m middleware) Open(name string) (driver.Conn, error) { return m.open(m.inner, name) }

func wrapScript(t *testing.T, wrap func(cp.Dialer) cp.Dialer, test func(*testing.T, dialertest.Tenant, *fake.Server)) {
	synctest.Test(t, func(t *testing.T) {
		server := new(fake.Server)
		p := dialertest.Open(t, cp.Details{Auth: alice, Database: "Aa"}, 1, wrap(fakedialer.New(server, fakedialer.Switchable)))
		test(t, p, server)
		require.NoError(t, p.Close())
		assert.Empty(t, server.Open())
		assert.Empty(t, server.Faults())
	})
}

func withOpen(open func(driver.Driver, string) (driver.Conn, error)) func(cp.Dialer) cp.Dialer {
	return func(d cp.Dialer) cp.Dialer {
		return cp.WrapDriver(d, func(inner driver.Driver) driver.Driver { return middleware{inner, open} })
	}
}

func TestNestedWrappersThatHideEverythingKeepSwitchesAndCancels(t *testing.T) {
	wrapScript(t, func(d cp.Dialer) cp.Dialer { return dialertest.Hidden(dialertest.Hidden(d)) }, func(t *testing.T, p dialertest.Tenant, server *fake.Server) {
		p.Do("q")
		p.As(cp.Details{Auth: alice, Database: "Ab"}).Do("q")
		assert.EqualValues(t, []int64{1, 1}, []int64{p.Stats().Dials, p.Stats().Switches})
		require.NoError(t, p.WithConnection(bg, alice, "Aa", func(conn *sql.Conn) error {
			assert.Implements(t, new(driver.SessionResetter), unwrap(t, conn), "the driver's own")
			return nil
		}))

		server.On(op{Name: "begin"}, fake.Take(time.Hour))
		_, err := p.Begin(within(t, time.Second), alice, "Aa", &sql.TxOptions{ReadOnly: true})
		require.ErrorIs(t, err, context.DeadlineExceeded)
	})
}

// A foreignConn is one that no dialer has opened.
type foreignConn struct{ driver.Conn }

func (foreignConn) Close() error { return nil }

func TestAWrapperThatMisbehavesFailsItsDialAndLeaksNothing(t *testing.T) {
	for want, open := range map[string]func(driver.Driver, string) (driver.Conn, error){
		"pass its name on unchanged": func(inner driver.Driver, name string) (driver.Conn, error) { return inner.Open(name + "?trace=1") },
		"has not opened":             func(driver.Driver, string) (driver.Conn, error) { return foreignConn{}, nil },
		"one connection for each": func(inner driver.Driver, name string) (driver.Conn, error) {
			_, _ = inner.Open(name)
			return inner.Open(name)
		},
		"no connection and no error": func(inner driver.Driver, name string) (driver.Conn, error) {
			_, err := inner.Open(name)
			return nil, err
		},
		"panic: boom": func(inner driver.Driver, name string) (driver.Conn, error) {
			_, _ = inner.Open(name)
			panic("boom")
		},
	} {
		wrapScript(t, withOpen(open), func(t *testing.T, p dialertest.Tenant, _ *fake.Server) {
			require.ErrorContains(t, p.Try(bg, "q"), want)
		})
	}
	for want, wrap := range map[string]func(driver.Driver) driver.Driver{"function is nil": nil, "returned nil": func(driver.Driver) driver.Driver { return nil }} {
		wrapScript(t, func(d cp.Dialer) cp.Dialer { return cp.WrapDriver(d, wrap) }, func(t *testing.T, p dialertest.Tenant, _ *fake.Server) {
			require.ErrorContains(t, p.Try(bg, "q"), want)
		})
	}
	_, err := cp.New(cp.WrapDriver(nil, nil), cp.Config{MaxConnections: 1})
	require.ErrorContains(t, err, "dialer is nil")
}

func TestADialsErrorKeepsItsMeaningThroughAWrapper(t *testing.T) {
	wrapScript(t, withOpen(func(inner driver.Driver, name string) (driver.Conn, error) {
		_, err := inner.Open(name)
		return nil, errors.New(err.Error())
	}), func(t *testing.T, p dialertest.Tenant, server *fake.Server) {
		server.On(op{Name: "dial"}, fake.Fail(cp.ErrUnknownTenant))
		require.ErrorIs(t, p.Try(bg, "q"), cp.ErrUnknownTenant)
	})
}

// A wornConn is good for two loans, and does not pass Close on.
type wornConn struct {
	driver.Conn
	resets int
}

func (c *wornConn) IsValid() bool { return c.resets == 0 }
func (*wornConn) Close() error    { return nil }

func (c *wornConn) ResetSession(context.Context) error {
	c.resets++
	return nil
}

func TestAWrappersOwnChecksAreCalled(t *testing.T) {
	wrapScript(t, withOpen(func(inner driver.Driver, name string) (driver.Conn, error) {
		conn, err := inner.Open(name)
		return &wornConn{Conn: conn}, err
	}), func(t *testing.T, p dialertest.Tenant, _ *fake.Server) {
		p.Do("q", "q", "q", "q")
		assert.EqualValues(t, 2, p.Stats().Dials)
	})
}

func TestAFunctionThatHidesSharedSessionsWarnsOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log dialertest.Log
		hidden := cp.DialerFunc(fakedialer.New(new(fake.Server), fakedialer.Switchable).Dial)
		p := dialertest.OpenWith(t, cp.Details{Database: "Aa"}, cp.Config{MaxConnections: 1, Logger: log.Logger()}, hidden)
		p.Do("q")
		p.As(cp.Details{Database: "Ab"}).Do("q")
		synctest.Wait()
		assert.Regexp(t, `^[^\n]*cannot be shared[^\n]*WrapDriver[^\n]*\n$`, log.String())
	})
}
