package connectionpool_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

func TestStatsSeparateQueueingFromDialing(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		held, k := r.hold("a"), r.ask(bg, "b")
		pass(time.Second)
		held.Release()
		k.must(t).Release()
		r.On(op{Name: "dial"}, fake.Fail(errBoom))
		require.Error(t, r.work(bg, "c", 0))
		assert.Equal(t, cp.Stats{
			MaxConnections: 1, Acquires: 2, Dials: 3, DialErrors: 1, Waits: 1, QueueTime: time.Second, DialTime: 2 * dialTime,
			Refused: cp.RefusalCounts{DialFailed: 1}, Closed: cp.CloseCounts{Evicted: 2},
		}, r.Stats())
	})
}

func TestStatsByDetailsSayWhoIsUsingThePool(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 4, MaxPerDetails: 2}, func(t *testing.T, p *poolRig) {
		p.warm("light", 1)
		for range 2 {
			conn, err := p.Acquire(bg, alice, "heavy")
			require.NoError(t, err)
			defer conn.Close()
		}
		require.Error(t, p.exec(within(t, ms), "heavy", "q"))
		assert.Equal(t, []cp.DetailsStats{
			{User: "alice", Database: "heavy", Stats: cp.Stats{
				MaxConnections: 2, Open: 2, InUse: 2, Acquires: 2, Dials: 2, Waits: 1, QueueTime: ms, Refused: cp.RefusalCounts{Canceled: 1}, Starved: 1,
			}},
			{User: "alice", Database: "light", Stats: cp.Stats{MaxConnections: 2, Open: 1, Idle: 1, Acquires: 1, Dials: 1}},
		}, p.StatsByDetails())
	})
}
