package fleet

// What a member can still do when its share is small, or is taken by loans that do not end.

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/frames"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

func (w *world) joinWith(cfg cp.Config) *replica {
	r, err := w.tryJoin(w.t.Context(), cfg)
	require.NoError(w.t, err)
	return r
}

// hold borrows n connections until the test ends.
func (r *replica) hold(db string, n int) {
	for range n {
		conn, err := r.Acquire(r.t.Context(), cp.Auth{}, db)
		require.NoError(r.t, err)
		r.t.Cleanup(func() { assert.NoError(r.t, conn.Close()) })
	}
}

// servesPromptly checks, for a while, that calls for db are served within a second.
func (r *replica) servesPromptly(db string) {
	for range 40 {
		ctx, cancel := context.WithTimeout(r.t.Context(), time.Second)
		_, err := r.Exec(ctx, cp.Auth{}, db, "q")
		cancel()
		require.NoError(r.t, err)
		time.Sleep(250 * time.Millisecond)
	}
}

func TestALoweredCapKeepsRoomAboveWhatHangs(t *testing.T) {
	simulate(t, 30, func(t *testing.T, w *world) {
		old := w.joinWith(cp.Config{MaxConnections: 30, Reserve: 3})
		old.hold("hung", 23)
		time.Sleep(settle)
		w.join(30).load(30, quick)
		time.Sleep(settle)
		require.Less(t, old.MaxConnections(), 23)
		old.servesPromptly("healthy")
	})
}

func TestTheReserveShrinksWithTheShare(t *testing.T) {
	simulate(t, 13, func(t *testing.T, w *world) {
		r := w.joinWith(cp.Config{MaxConnections: 20, Reserve: 3})
		w.join(30).load(30, quick)
		r.hold("db", 1)
		time.Sleep(settle)
		require.LessOrEqual(t, r.MaxConnections(), 5)
		assert.Equal(t, 1, r.Stats().Reserve)
		r.servesPromptly("db")
	})
}

func TestAListenerAndALostControlSession(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		r := w.join(20)
		r.hold("db", 1)
		time.Sleep(settle)
		w.do(func() { w.down = true })
		r.control.close()
		r.servesPromptly("db")
		assert.Equal(t, 2, r.Stats().Open)
		w.do(func() { w.down = false })
		r.servesPromptly("db")
	})
}

func TestQuietScopedTenantsClaimWhatTheyUse(t *testing.T) {
	simulate(t, 30, func(t *testing.T, w *world) {
		w.location.SharedDatabase = "shared"
		r, calls := w.join(30), 0
		r.loadOf(1, time.Millisecond, 9*time.Millisecond, func() string {
			calls++
			return fmt.Sprint(calls % 200)
		})
		time.Sleep(2 * settle)
		assert.LessOrEqual(t, r.MaxConnections(), 3)
	})
}

func TestPausedCallersAreNoDemand(t *testing.T) {
	simulate(t, 30, func(t *testing.T, w *world) {
		r := w.joinWith(cp.Config{MaxConnections: 30, AcquireTimeout: -1})
		resume, err := r.ConnectionPool.Pause(t.Context(), "db")
		require.NoError(t, err)
		for range 20 {
			go func() { _ = r.Ping(t.Context(), cp.Auth{}, "db") }()
		}
		time.Sleep(settle)
		assert.Equal(t, 20, r.Stats().Pending)
		assert.Equal(t, 1, r.MaxConnections())
		resume()
	})
}

func TestQuarantineBeginsAgainAfterALostControlSession(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := &shareHolder{freeSince: make([]time.Time, 1)}
		settled := func() []int {
			_, settled := h.freeSlots(lockTable{})
			return settled
		}
		assert.Empty(t, settled())
		time.Sleep(quarantine)
		assert.Len(t, settled(), 1)
		h.disconnect()
		assert.Empty(t, settled(), "somebody may have held the slot meanwhile")
	})
}

func TestAMemberClaimsASlotForAListener(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		w.join(20).load(30, quick)
		time.Sleep(settle)
		r := w.join(20)
		listener := &sqlbridge.DirectLoan{}
		require.NoError(t, inside.Of(r.ConnectionPool).Bridge().Start(t.Context(), sqlbridge.Request[cp.Details]{Key: cp.Details{Database: "db"}, Stack: frames.Capture(1), Purpose: backend.Listener}, listener))
		defer listener.End(nil)
		assert.True(t, r.serves("db"))
	})
}

func TestListenersThatFillAShareLeaveOneConnection(t *testing.T) {
	simulate(t, 12, func(t *testing.T, w *world) {
		r := w.join(20)
		for range 4 {
			listener := &sqlbridge.DirectLoan{}
			require.NoError(t, inside.Of(r.ConnectionPool).Bridge().Start(t.Context(), sqlbridge.Request[cp.Details]{Key: cp.Details{Database: "db"}, Stack: frames.Capture(1), Purpose: backend.Listener}, listener))
			defer listener.End(nil)
		}
		w.join(20).load(30, quick)
		time.Sleep(settle)
		assert.Equal(t, 5, r.MaxConnections())
	})
}

func TestAMemberClaimsEnoughThatTheDefaultLimitHoldsNobodyBack(t *testing.T) {
	simulate(t, 100, func(t *testing.T, w *world) {
		r := w.join(60)
		r.hold("other", 1)
		r.hold("large", 30)
		time.Sleep(settle)
		assert.GreaterOrEqual(t, r.MaxConnections(), 45)
		r.servesPromptly("large")
	})
}

func TestAQuietMemberClaimsAMinimum(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		quiet, busy := w.join(10), w.join(100)
		busy.load(30, quick)
		time.Sleep(settle)
		require.Equal(t, 1, quiet.MaxConnections())
		require.NoError(t, quiet.SetMinConnections(dialertest.Within(t, settle), cp.Auth{}, "db", 5))
		time.Sleep(settle)
		assert.Equal(t, 5, quiet.Stats().Open)
		require.ErrorContains(t, quiet.SetMinConnections(t.Context(), cp.Auth{}, "db", 11), "above the cap of 10")
	})
}
