package fleet

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

func (c *fakeControl) notify(missed bool) {
	for _, other := range c.controls {
		other.missed = other.missed || missed
		select {
		case other.woken <- struct{}{}:
		default:
		}
	}
}

func (c *fakeControl) unmark(keys []int) {
	for _, key := range keys {
		c.marks[key] = slices.DeleteFunc(slices.Clone(c.marks[key]), func(id int) bool { return id == c.id })
		if len(c.marks[key]) == 0 {
			delete(c.marks, key)
		}
	}
}

func (c *fakeControl) post(_ context.Context, number int, n notice) (bool, error) {
	err := c.statement(func() {
		c.notices[number], c.marks[noticeKind+number] = n, []int{c.id}
		c.notify(false)
	})
	return err == nil, err
}

func (c *fakeControl) withdraw(_ context.Context, number int, _ notice) error {
	return c.statement(func() {
		delete(c.marks, noticeKind+number)
		c.notify(false)
	})
}

func (c *fakeControl) readNotice(_ context.Context, number, _ int) (n notice, stands bool, err error) {
	err = c.statement(func() { n, stands = c.notices[number], c.marks[noticeKind+number] != nil })
	return n, stands, err
}

func (c *fakeControl) expireAt(context.Context, time.Time) error { return c.statement(func() {}) }

func (c *fakeControl) tellMissed(context.Context) error {
	return c.statement(func() { c.notify(true) })
}

func (c *fakeControl) mark(_ context.Context, add, remove []int) error {
	if len(add)+len(remove) == 0 {
		return nil
	}
	return c.statement(func() {
		for _, key := range add {
			c.marks[key] = append(slices.Clone(c.marks[key]), c.id)
		}
		c.unmark(remove)
	})
}

func (*fakeControl) describe(_ context.Context, member int) (string, error) {
	return fmt.Sprint("member ", member), nil
}

func (r *replica) serves(db string) bool {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	return r.Ping(ctx, cp.Auth{}, db) == nil
}

func (r *replica) cutOff(cut bool) {
	if r.control.do(func() { r.control.cutOff = cut }); cut {
		r.control.close()
	}
}

// reloads has r record its reloads, and returns a function that takes them.
func (r *replica) reloads() (take func() []string) {
	names := make(chan string, 100)
	r.BeforeResume(func(_ context.Context, db string) error {
		names <- db
		return nil
	})
	return func() (all []string) {
		for time.Sleep(2 * time.Second); len(names) > 0; {
			all = append(all, <-names)
		}
		slices.Sort(all)
		return all
	}
}

func (r *replica) pause(db string) (resume func()) {
	resume, err := r.Member.Pause(r.t.Context(), db)
	require.NoError(r.t, err)
	return resume
}

func TestAPauseHoldsEveryMember(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		a, b := w.join(10), w.join(10)
		reloads := b.reloads()
		b.load(3, 300*time.Millisecond)
		time.Sleep(settle)
		resume := a.pause("db")
		assert.Zero(t, b.Stats().Open)
		c := w.join(10)
		for _, r := range []*replica{a, b, c} {
			assert.False(t, r.serves("db"))
			assert.True(t, r.serves("other"))
		}
		assert.Empty(t, reloads())
		resume()
		resume()
		assert.True(t, a.serves("db") && c.serves("db"))
		assert.Equal(t, []string{"db"}, reloads())
	})
}

func TestASuspensionFailsCallsUntilResumeReturns(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		a, b := w.join(10), w.join(10)
		resume, err := a.Member.Suspend(t.Context(), "db")
		require.NoError(t, err)
		require.ErrorIs(t, b.Ping(t.Context(), cp.Auth{}, "db"), cp.ErrSuspended)
		resume()
		require.NoError(t, b.Ping(t.Context(), cp.Auth{}, "db"))
	})
}

func TestAPauseThatCannotBeHadIsUndone(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		a, b := w.join(10), w.join(10)
		b.hold("db", 1)
		_, err := a.Member.Pause(dialertest.Within(t, 3*time.Second), "db")
		require.ErrorIs(t, err, context.DeadlineExceeded)
		assert.True(t, strings.HasSuffix(err.Error(), "still waiting for member 2"), err)
		assert.True(t, a.serves("db"))

		a.cutOff(true)
		_, err = a.Member.Pause(dialertest.Within(t, time.Second), "other")
		require.ErrorContains(t, err, "this member's control session")
		for name, cause := range map[string]string{"": "is empty", strings.Repeat("n", 766): "766 bytes"} {
			_, err = a.Member.Pause(t.Context(), name)
			require.ErrorContains(t, err, cause)
		}
		require.NoError(t, a.Member.Close())
		_, err = a.Member.Pause(t.Context(), "db")
		require.ErrorIs(t, err, cp.ErrPoolClosed)
	})
}

func TestCallsWaitForAReloadThatFails(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		var log dialertest.Log
		a, b := w.join(10), w.joinWith(cp.Config{MaxConnections: 10, Logger: log.Logger()})
		var tries atomic.Int64
		b.BeforeResume(func(ctx context.Context, db string) error {
			switch n := tries.Add(1); {
			case n == 1:
				panic("oops")
			case n < 12:
				return errors.New("the directory is down")
			}
			ping := func(ctx context.Context, d cp.Details) error { return b.Ping(ctx, d.Auth, d.Database) } // which no pause holds up
			return errors.Join(ping(ctx, cp.Details{Database: db}), b.Each(ctx, []cp.Details{{Database: db}}, 1, ping))
		})
		a.pause("db")()
		assert.False(t, b.serves("db"))
		assert.True(t, b.serves("other") && a.serves("db"))
		require.NoError(t, b.Drain(t.Context(), func(cp.Details) bool { return true }))
		time.Sleep(settle)
		assert.Zero(t, b.Stats().Open, "what was dialed during the pause may lead to the old place")
		assert.True(t, b.serves("db"))
		log.Await(t, "panic: oops")
	})
}

func TestAPauseEndsWithItsMember(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		a, b := w.join(10), w.join(10)
		reloads := b.reloads()
		a.pause("db")
		require.NoError(t, a.Member.Close())
		assert.True(t, b.serves("db"))
		assert.Equal(t, []string{"db"}, reloads())
	})
}

func TestAMemberThatMayHaveMissedAPauseReloadsAll(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		a, b := w.join(10), w.join(10)
		reloads := b.reloads()
		assert.Empty(t, reloads(), "no pause has been")
		require.True(t, b.serves("db"))
		b.cutOff(true)
		resume := a.pause("db")
		b.cutOff(false)
		assert.Equal(t, []string{""}, reloads())
		assert.Zero(t, b.Stats().Open)
		assert.False(t, b.serves("db"), "it has come back meanwhile")

		a.cutOff(true)
		assert.Equal(t, []string{"db"}, reloads(), "which is too early")
		resume()
		assert.True(t, a.serves("db"))
		a.cutOff(false)
		assert.Equal(t, []string{""}, reloads())

		assert.Equal(t, []string{""}, w.join(10).reloads()(), "it may have loaded before the pause, and joined after it")
		time.Sleep(2 * recentFor)
		assert.Empty(t, w.join(10).reloads()())
	})
}

// Members move tenants at random while control sessions fail. In the end each knows where all of them are.
func TestRandomMovesLeaveNobodyBehind(t *testing.T) {
	for seed := range uint64(30) {
		synctest.Test(t, func(t *testing.T) {
			w, random := newWorld(t, 40), rand.New(rand.NewPCG(seed, 0))
			var places [3]atomic.Int64
			var known [4][len(places)]atomic.Int64
			var members []*replica
			for i := range known {
				r := w.join(10)
				r.BeforeResume(func(_ context.Context, db string) error {
					for tenant := range places {
						if db == "" || db == fmt.Sprint(tenant) {
							known[i][tenant].Store(places[tenant].Load())
						}
					}
					return nil
				})
				members = append(members, r)
			}
			var work sync.WaitGroup
			for range 20 {
				r, tenant, length := members[random.IntN(len(members))], random.IntN(len(places)), time.Duration(random.IntN(2000))*time.Millisecond
				if random.IntN(3) == 0 {
					r.control.close()
				} else {
					work.Go(func() {
						defer r.pause(fmt.Sprint(tenant))()
						time.Sleep(length)
						places[tenant].Add(1)
					})
				}
				time.Sleep(time.Duration(random.IntN(600)) * time.Millisecond)
			}
			work.Wait()
			time.Sleep(settle)
			for i, r := range members {
				for tenant := range places {
					assert.Equal(t, places[tenant].Load(), known[i][tenant].Load(), "seed %d", seed)
					assert.True(t, r.serves(fmt.Sprint(tenant)), "seed %d", seed)
				}
			}
		})
	}
}

func TestANoticeIsSpelledInKeys(t *testing.T) {
	assert.Equal(t, []int32{0x00010004, 0x0161636d, 0x02650000}, notice{"acme", true}.keys(), "members of different releases must read it")
	for _, name := range []string{"a", "abc", "\x00\xff", "Größe", strings.Repeat("é", 382) + "!"} {
		keys := notice{db: name}.keys()
		slices.Reverse(keys)
		got, whole := decodeNotice(keys)
		assert.True(t, whole)
		assert.Equal(t, notice{db: name}, got)
		_, whole = decodeNotice(keys[1:])
		assert.False(t, whole)
	}
}

func TestAJobGetsTheCapForItsWorkers(t *testing.T) {
	simulate(t, 40, func(t *testing.T, w *world) {
		r := w.join(30)
		var running, most atomic.Int64
		require.NoError(t, r.Each(t.Context(), make([]cp.Details, 40), 4, func(context.Context, cp.Details) error {
			most.Store(max(most.Load(), running.Add(1)))
			defer running.Add(-1)
			time.Sleep(time.Second + rand.N(time.Second))
			return nil
		}))
		assert.EqualValues(t, 4, most.Load())
	})
}

func TestAReloadMayReadTheDatabaseThatWasSuspended(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		a, b := w.join(10), w.join(10)
		b.BeforeResume(func(ctx context.Context, db string) error { return b.Ping(ctx, cp.Auth{}, db) })
		resume, err := a.Member.Suspend(t.Context(), "db")
		require.NoError(t, err)
		resume()
		assert.True(t, b.serves("db"))
	})
}

func TestAPauseDoesNotWaitForWithDBButASuspensionDoes(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		a, b := w.join(10), w.join(10)
		require.NoError(t, b.WithDB(t.Context(), cp.Auth{}, "db", func(db *sql.DB) error {
			require.NoError(t, db.Ping())
			resume, err := a.Member.Pause(dialertest.Within(t, time.Second), "db")
			require.NoError(t, err)
			resume()
			_, err = a.Member.Suspend(dialertest.Within(t, time.Second), "db")
			require.ErrorIs(t, err, context.DeadlineExceeded)
			return nil
		}))
	})
}

func TestAMemberThatShutsDownAnswersForEachTenantThatItIsDoneWith(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		a, b := w.join(10), w.join(10)
		conn, err := b.Acquire(t.Context(), cp.Auth{}, "busy")
		require.NoError(t, err)
		paused := make(chan error)
		go func() {
			_, err := a.Member.Pause(t.Context(), "busy")
			paused <- err
		}()
		time.Sleep(time.Second)
		go func() { assert.NoError(t, b.Shutdown(context.Background())) }()
		time.Sleep(time.Second)
		_, err = a.Member.Pause(dialertest.Within(t, time.Second), "other")
		require.NoError(t, err)
		select {
		case err := <-paused:
			t.Error("a pause has returned beside a connection:", err)
		default:
		}
		require.NoError(t, conn.Close())
		require.NoError(t, <-paused)
	})
}

func TestAPauseThatOutlastsTheControlServerIsExplained(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		var log dialertest.Log
		a, b := w.join(10), w.joinWith(cp.Config{MaxConnections: 10, Logger: log.Logger()})
		resume := a.pause("db")
		b.cutOff(true)
		resume()
		assert.False(t, b.serves("db"))
		assert.Regexp(t, "control session is lost.*pauses stay in force", log.String())
		assert.Equal(t, 1, strings.Count(log.String(), "\n"))
	})
}
