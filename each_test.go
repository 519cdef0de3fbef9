package connectionpool_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

func numbered(n int) (tenants []cp.Details) {
	for i := range n {
		tenants = append(tenants, cp.Details{Auth: alice, Database: fmt.Sprint("db", i)})
	}
	return tenants
}

func TestEachGoesOnPastFailuresAndKeepsTheirOrder(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 20}, func(t *testing.T, p *poolRig) {
		err := p.Each(bg, numbered(5), 5, func(_ context.Context, d cp.Details) error {
			switch d.Database {
			case "db0":
				time.Sleep(time.Second)
				return errBoom
			case "db2":
				panic("oops")
			case "db3":
				runtime.Goexit()
			}
			return nil
		})
		require.ErrorIs(t, err, errBoom)
		var failed []string
		for _, err := range err.(interface{ Unwrap() []error }).Unwrap() {
			failure, _ := errors.AsType[*cp.TenantError](err)
			failed = append(failed, failure.Details.Database+" "+strings.SplitN(failure.Err.Error(), "\n", 2)[0])
		}
		assert.Equal(t, []string{"db0 boom", "db2 panic: oops", "db3 the function has exited its goroutine"}, failed)
		assert.Contains(t, err.Error(), `user "alice", database "db0": boom`)
		assert.NotContains(t, fmt.Sprintf("%v %+v", err, err), alice.Password)

		none := func(context.Context, cp.Details) error { return nil }
		require.NoError(t, p.Each(bg, nil, 1, none))
		require.ErrorContains(t, p.Each(bg, numbered(1), 0, none), "0 workers")
		require.ErrorContains(t, p.Each(bg, numbered(1), 1, nil), "nil")
	})
}

func TestEachStartsNoMoreOnceItsContextHasEnded(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 20}, func(t *testing.T, p *poolRig) {
		began := time.Now()
		err := p.Each(within(t, 1500*ms), numbered(10), 2, func(context.Context, cp.Details) error {
			time.Sleep(time.Second)
			return nil
		})
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorContains(t, err, "6 of 10 tenants are left")
		assert.Equal(t, 2*time.Second, time.Since(began))
	})
}

func TestEachHasTwoSlotsForAWorkerAndHalfOfTheCap(t *testing.T) {
	for limit, want := range map[int]int{40: 12, 10: 4, 3: 2} {
		poolScript(t, fullDriver, cp.Config{MaxConnections: limit}, func(t *testing.T, p *poolRig) {
			job := startErr(func() error {
				return p.Each(bg, numbered(12), 6, func(ctx context.Context, d cp.Details) error {
					return p.WithTx(ctx, d.Auth, d.Database, nil, func(*sql.Tx) error {
						return p.WithConnection(ctx, d.Auth, d.Database, func(*sql.Conn) error {
							time.Sleep(time.Second)
							return nil
						})
					})
				})
			})
			pass(time.Second / 2)
			assert.Len(t, p.Holders(), want)
			assert.Equal(t, "Each 1", p.Holders()[0].Group)
			require.NoError(t, job.wait())
		})
	}
}

func TestEachKeepsAGroupThatSetSharesNames(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 8}, func(t *testing.T, p *poolRig) {
		p.SetShares(func(context.Context, cp.Details) cp.Share { return cp.Share{Group: "mine"} })
		require.NoError(t, p.Each(bg, numbered(1), 1, func(ctx context.Context, d cp.Details) error {
			return p.WithConnection(ctx, d.Auth, d.Database, func(*sql.Conn) error {
				assert.Equal(t, "mine", p.Holders()[0].Group)
				return nil
			})
		}))
	})
}

func TestEachTurnsInItsOwnSlots(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 8}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Name: "dial"}, fake.Take(dialTime))
		p.server.On(op{Name: "close"}, fake.Take(ms))
		for i := range 6 {
			require.NoError(t, p.Ping(bg, alice, fmt.Sprint("light", i)))
		}
		require.NoError(t, p.Each(bg, numbered(200), 2, func(ctx context.Context, d cp.Details) error { return p.Ping(ctx, d.Auth, d.Database) }))
		assert.Zero(t, p.Stats().Closed.Evicted)
		assert.Equal(t, 6, p.Stats().Open)
	})
}

func TestEachKeepsSessionsThatTenantsShare(t *testing.T) {
	switching(t, cp.Config{MaxConnections: 8}, func(t *testing.T, p *poolRig) {
		tenants := []cp.Details{{Auth: alice, Database: "A1"}, {Auth: alice, Database: "A2"}, {Auth: alice, Database: "A3"}}
		require.NoError(t, p.Each(bg, tenants, 1, func(ctx context.Context, d cp.Details) error { return p.Ping(ctx, d.Auth, d.Database) }))
		assert.EqualValues(t, 1, p.Stats().Dials)
	})
}
