package connectionpool_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

// A brittleError has one method that panics. As a nil pointer, all of them do.
type brittleError struct{ panicsIn string }

func (e *brittleError) use(method string) {
	if e.panicsIn == method {
		panic(method)
	}
}

func (e *brittleError) Error() string    { e.use("Error"); return "brittle" }
func (e *brittleError) Unwrap() error    { e.use("Unwrap"); return nil }
func (e *brittleError) Is(error) bool    { e.use("Is"); return false }
func (e *brittleError) As(any) bool      { e.use("As"); return false }
func (e *brittleError) SQLState() string { e.use("SQLState"); return "" }

func TestFaultAnErrorsMethodsPanic(t *testing.T) {
	for _, brittle := range []*brittleError{nil, {"Error"}, {"Unwrap"}, {"Is"}, {"As"}, {"SQLState"}} {
		for _, name := range []string{"dial", "ping", "switch", "close"} {
			poolScript(t, switchableDriver, cp.Config{MaxConnections: 1, CheckAfterIdle: 1}, func(t *testing.T, p *poolRig) {
				p.warm("A0", 1)
				p.server.On(op{Name: name}, fake.Fail(brittle))
				for _, db := range []string{"A1", "b"} {
					if err := p.exec(bg, db, "q"); name == "dial" && db == "b" {
						require.ErrorContains(t, err, "an error of the type *connectionpool_test.brittleError, whose methods panic")
						require.NotErrorIs(t, err, errBoom)
					} else {
						require.NoError(t, err)
					}
				}
				pass(time.Minute)
			})
		}
	}
}

func TestFaultChangesRaceWithClose(t *testing.T) {
	for range 300 {
		script(t, cp.Config{MaxConnections: 4}, func(t *testing.T, r *rig) {
			var changes sync.WaitGroup
			for range 8 {
				changes.Go(func() {
					for !errors.Is(r.SetMaxConnections(bg, 4), cp.ErrPoolClosed) && !errors.Is(r.SetMinConnections(bg, "a", 0), cp.ErrPoolClosed) {
						continue
					}
				})
			}
			require.NoError(t, r.Close())
			changes.Wait() // or synctest reports a deadlock
		})
	}
}

func TestFaultRefusedLoginsWithLongPasswordsAreNotAllKept(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 4}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Name: "dial"}, fake.Fail(errLogin))
		const size = 100 << 10
		for i := range 100 {
			require.ErrorIs(t, p.Ping(bg, cp.Auth{User: fmt.Sprint(i), Password: strings.Repeat("x", size)}, "a"), errLogin)
		}
		kept := len(p.StatsByDetails())
		assert.Positive(t, kept)
		assert.LessOrEqual(t, kept*size, 4<<20)
	})
}

func TestManyJobsAtOnceHaveAGroupEach(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 4}, func(t *testing.T, p *poolRig) {
		const count = 3000
		held := p.holdAll("holder")
		var jobs sync.WaitGroup
		for i := range count {
			jobs.Go(func() {
				assert.NoError(t, p.Each(bg, []cp.Details{{Auth: alice, Database: fmt.Sprint(i)}}, 1, func(ctx context.Context, d cp.Details) error {
					return p.exec(ctx, d.Database, "q")
				}))
			})
		}
		pass(0)
		groups := make(map[string]bool)
		for _, d := range p.StatsByDetails() {
			groups[d.Group] = true
		}
		assert.Len(t, groups, count+1)
		for _, conn := range held {
			require.NoError(t, conn.Close())
		}
		jobs.Wait()
	})
}
