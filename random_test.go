package connectionpool_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/waitcheck"
)

var seeds = flag.Int("seeds", 150, "how many seeds the random tests try")

// Those that begin with A share connections, on a driver that can switch.
var keys = []string{"a", "b", "c", "A1", "A2", "A3"}

// dice may be thrown from any goroutine.
type dice struct {
	mu     sync.Mutex
	random *rand.Rand
}

func (d *dice) n(n int) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.random.IntN(n)
}

func (d *dice) oneIn(n int) bool                       { return d.n(n) == 0 }
func (d *dice) upTo(limit time.Duration) time.Duration { return time.Duration(d.n(int(limit))) }
func (d *dice) key() string                            { return keys[d.n(len(keys))] }

func forSeeds(t *testing.T, test func(*testing.T, *dice)) {
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { test(t, &dice{random: rand.New(rand.NewPCG(seed, 0))}) })
	}
}

func randomConfig(d *dice) cp.Config {
	size := func(n int) int { return d.n(2) * (d.n(n+2) - 1) }
	duration := func(limit time.Duration) time.Duration { return time.Duration(size(int(limit/ms))) * ms }
	cfg := cp.Config{
		MaxConnections: 1 + d.n(6), MaxPerDetails: size(3), MaxConcurrentDials: size(2), MaxPending: size(8), StatementCacheSize: size(2),
		FailFast: d.oneIn(6), WaitForServer: d.oneIn(4), RotateIdle: d.oneIn(2), DiscardOnError: d.oneIn(4),
		AcquireTimeout: duration(time.Second), DialTimeout: duration(time.Second),
		QueueTarget: duration(50 * ms), QueueInterval: duration(100 * ms),
		IdleTimeout: duration(100 * ms), MaxLifetime: duration(time.Second),
		HealthCheckInterval: duration(100 * ms), CheckAfterIdle: duration(20 * ms),
		ReadAhead: size(400), MaxHoldTime: duration(200 * ms), LeakWarning: duration(50 * ms),
	}
	cfg.Reserve = size(cfg.MaxConnections - 1)
	if cfg.LeakWarning > 0 || d.oneIn(4) {
		cfg.Logger = slog.New(slog.NewTextHandler(io.Discard, &slog.HandlerOptions{Level: slog.Level(d.n(2) * int(slog.LevelDebug))}))
	}
	return cfg
}

// unreliable is a server on which anything may be slow or fail.
func unreliable(d *dice) fake.Script {
	closeTime := time.Duration(d.n(4)/3) * d.upTo(100*ms) // on some servers, all are slower than dials
	return func(ctx context.Context, o op) error {
		switch {
		case o.Name == "close" || o.Name == "dial":
			if d.oneIn(20) {
				time.Sleep(d.upTo(500 * ms)) // deaf to ctx
			}
			if o.Name == "close" {
				time.Sleep(closeTime)
				return nil
			}
			if d.oneIn(25) { // it is lost
				return fake.Take(20 * time.Second)(ctx)
			}
			if d.oneIn(6) {
				return []error{errBoom, errFull, errUnreachable, errLogin, (*brittleError)(nil)}[d.n(5)]
			}
		case o.Name == "switch" && d.oneIn(8):
			return fmt.Errorf("%w: %w", backend.ErrRefused, errBoom)
		case d.oneIn(15):
			return []error{errBoom, driver.ErrBadConn}[d.n(2)]
		}
		// A call that blocks while another waits for database/sql's locks would stop fake time.
		if o.Name == "dial" || o.Name == "ping" || o.Name == "switch" || o.Query == "slow" {
			return fake.Take(d.upTo(20 * ms))(ctx)
		}
		return nil
	}
}

// randomAction does one thing that a user can do.
func randomAction(ctx context.Context, t *testing.T, p *poolRig, d *dice) error {
	db, query := d.key(), fmt.Sprint("q", d.n(4))
	read := func(row *sql.Row) error {
		var key string
		err := row.Scan(&key, new(int), new(any))
		if err == nil {
			assert.Equal(t, db, key, "the answer came from another tenant")
		}
		return err
	}
	linger := func() { time.Sleep(d.upTo(30 * ms)) }
	actions := []func() error{
		func() error { return p.exec(ctx, db, "slow") },
		func() error { return p.Ping(ctx, alice, db) },
		func() error { return read(p.QueryRow(ctx, alice, db, query)) },
		func() error {
			rows, err := p.Query(ctx, alice, db, query)
			if err != nil {
				return err
			}
			defer rows.Close()
			for rows.Next() && !d.oneIn(3) {
				linger()
			}
			return rows.Err()
		},
		func() error {
			tx, err := p.Begin(ctx, alice, db, nil)
			if err != nil {
				return err
			}
			linger()
			return errors.Join(read(tx.QueryRow(query)), []func() error{tx.Commit, tx.Rollback}[d.n(2)]())
		},
		func() error {
			return p.WithTx(ctx, alice, db, nil, func(tx *sql.Tx) error {
				defer linger()
				return read(tx.QueryRow(query))
			})
		},
		func() error {
			conn, err := p.Acquire(ctx, alice, db)
			if err != nil {
				return err
			}
			defer conn.Close()
			linger()
			return read(conn.QueryRowContext(ctx, query))
		},
		func() (err error) {
			defer func() { _ = recover() }()
			return p.WithConnection(ctx, alice, db, func(conn *sql.Conn) error {
				linger()
				if d.oneIn(5) {
					panic("fn")
				}
				return read(conn.QueryRowContext(ctx, query))
			})
		},
		func() error {
			view := p.DB(alice, db)
			defer view.Close()
			stmt, err := view.PrepareContext(ctx, query)
			if err != nil {
				return err
			}
			defer stmt.Close()
			linger()
			return read(stmt.QueryRowContext(ctx))
		},
		func() error {
			return p.WithDB(ctx, alice, db, func(own *sql.DB) error {
				defer linger()
				return read(own.QueryRow(query))
			})
		},
		func() error {
			// These may be refused, or wait for a slot that never comes free.
			ctx, cancel := context.WithTimeout(ctx, 50*ms)
			defer cancel()
			switch d.n(4) {
			case 0:
				_ = p.SetMaxConnections(ctx, 1+d.n(p.highest))
			case 1:
				_ = p.SetMinConnections(ctx, alice, db, d.n(3))
			case 2:
				resume, _ := p.Suspend(ctx, db)
				linger()
				resume()
			default:
				return p.Drain(ctx, func(other cp.Details) bool { return other.Database == db })
			}
			return nil
		},
	}
	return actions[d.n(len(actions))]()
}

var expectedErrors = []error{
	errBoom, errUnreachable, errLogin, driver.ErrBadConn, context.DeadlineExceeded, context.Canceled, sql.ErrTxDone,
	cp.ErrPoolClosed, cp.ErrAcquireTimeout, cp.ErrPoolExhausted, cp.ErrOverloaded, cp.ErrHoldTimeout, cp.ErrSuspended,
}

// checkBooks holds at any moment.
func checkBooks(t *testing.T, p *poolRig, cfg cp.Config) {
	s := p.Stats()
	c := s.Closed
	closed := c.Evicted + c.IdleTimeout + c.Lifetime + c.Broken + c.Discarded + c.HoldTimeout + c.Drained + c.Resized + c.PoolClosed
	assert.Equal(t, s.Open, s.InUse+s.Idle+s.Dialing+s.Checking+s.Closing)
	assert.EqualValues(t, s.Open-s.Closing, s.Dials-s.DialErrors-closed)
	assert.LessOrEqual(t, s.MinConnections, s.MaxConnections)
	under := func(n, limit int) { assert.True(t, limit <= 0 || n <= limit, "%d is over %d", n, limit) }
	under(s.Pending, cfg.MaxPending)
	under(s.Dialing, cfg.MaxConcurrentDials)
	for _, each := range p.StatsByDetails() {
		if slices.Contains(keys, each.Database) { // the rest is sessions that a refused switch has left as nobody's
			under(each.Open, cfg.MaxPerDetails)
		}
	}
}

// The fake server and poolScript check the rest: the cap, that no connection is
// lent twice or used after its close, and that no slot or goroutine is lost.
func TestRandomActions(t *testing.T) {
	forSeeds(t, func(t *testing.T, d *dice) {
		cfg := randomConfig(d)
		poolScript(t, []driverKind{fullDriver, minimalDriver, switchableDriver}[d.n(3)], cfg, func(t *testing.T, p *poolRig) {
			p.server.Play(unreliable(d))
			if d.oneIn(2) {
				p.SetShares(func(context.Context, cp.Details) cp.Share {
					return cp.Share{Group: []string{"", "x", "y"}[d.n(3)], Weight: d.n(4), Max: d.n(4)}
				})
			}
			checker := waitcheck.New(p.ConnectionPool, cfg)
			var callers sync.WaitGroup
			for range 10 {
				callers.Go(func() {
					for range 20 {
						err := randomAction(within(t, []time.Duration{d.upTo(40 * ms), 24 * time.Hour}[d.n(2)]), t, p, d)
						if err != nil && !strings.Contains(err.Error(), "whose methods panic") && !slices.ContainsFunc(expectedErrors, func(e error) bool { return errors.Is(err, e) }) {
							t.Errorf("unexpected error: %v", err)
						}
						checkBooks(t, p, cfg)
					}
				})
			}
			began := time.Now()
			for end := began.Add(d.upTo(2 * time.Second)); time.Now().Before(end) && !t.Failed(); {
				pass(d.upTo(5 * ms))
				assert.NoError(t, checker.Check())
			}
			ending := d.n(6)
			for range 4 { // changes that have no deadline, and meet the pool's end
				if ending < 2 {
					callers.Go(func() { _ = p.SetMaxConnections(bg, 1+d.n(p.highest)) })
					callers.Go(func() { _ = p.SetMinConnections(bg, alice, d.key(), d.n(2)) })
				}
			}
			switch ending {
			case 0:
				require.NoError(t, p.Close())
			case 1:
				_ = p.Shutdown(within(t, d.upTo(50*ms)))
			}
			callers.Wait()
			assert.Less(t, time.Since(began), time.Hour, "somebody was forgotten")

			p.server.Play(nil)
			p.SetShares(nil)
			for _, key := range keys {
				_ = p.SetMinConnections(bg, alice, key, 0)
			}
			_ = p.Drain(bg, func(cp.Details) bool { return true })
			pass(time.Second)
			s := p.Stats()
			assert.Zero(t, s.Open+s.Pending)
			assert.Empty(t, p.StatsByDetails())
		})
	})
}

// With one caller, the pool must behave exactly as a list of keys in order of use.
func TestRandomActionsAgainstAModel(t *testing.T) {
	forSeeds(t, func(t *testing.T, d *dice) {
		const idleTimeout = 10*time.Second + ms/2
		limit := 1 + d.n(5)
		script(t, cp.Config{MaxConnections: limit, IdleTimeout: idleTimeout, HealthCheckInterval: time.Second}, func(t *testing.T, r *rig) {
			model, usedAt, dials := []string{}, map[string]time.Time{}, 0
			drop := func(match func(string) bool) { model = slices.DeleteFunc(model, match) }
			for range 100 {
				switch key, action := d.key(), d.n(10); action {
				case 0:
					limit = 1 + d.n(r.highest)
					require.NoError(t, r.SetMaxConnections(bg, limit))
				case 1:
					require.NoError(t, r.Drain(bg, is(key)))
					drop(is(key))
				case 2:
					time.Sleep(time.Duration(d.n(6000)) * ms)
					drop(func(k string) bool { return time.Since(usedAt[k]) >= idleTimeout })
				default:
					if !slices.Contains(model, key) {
						dials++
					}
					drop(is(key))
					model, usedAt[key] = append(model, key), time.Now()
					model = model[max(len(model)-limit, 0):]
					if l := r.hold(key); action == 3 {
						l.Discard()
						drop(is(key))
					} else {
						l.Release()
					}
				}
				model = model[max(len(model)-limit, 0):]
				pass(0)
				require.ElementsMatch(t, model, r.Open())
				require.Equal(t, dials, r.dials())
			}
		})
	})
}
