package connectionpool_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
)

var onReplica = cp.WithTarget(bg, "replica")

func TestTargetsNeverShareAConnection(t *testing.T) {
	for _, names := range [][2]string{{"a", "a"}, {"A1", "A1"}, {"A1", "A2"}} {
		poolScript(t, switchableDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
			var dialed []string
			p.server.On(op{Name: "dial"}, func(ctx context.Context) error {
				dialed = append(dialed, cp.Target(ctx))
				return nil
			})
			for range 2 {
				require.NoError(t, p.exec(onReplica, names[0], "q"))
				require.NoError(t, p.exec(bg, names[1], "q"))
			}
			assert.Equal(t, []string{"replica", "", "replica", ""}, dialed)
			assert.Zero(t, p.Stats().Switches)
		})
	}
}

func TestAMinimumIsDialedForItsTarget(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Name: "dial"}, func(ctx context.Context) error {
			assert.Equal(t, "replica", cp.Target(ctx))
			return nil
		})
		require.NoError(t, p.SetMinConnections(onReplica, alice, "a", 2))
		require.NoError(t, p.SetMinConnections(onReplica, alice, "a", 0))
	})
}

func TestTargetsAreShownAndAllAreReached(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
		require.NoError(t, p.exec(bg, "a", "q"))
		held := p.hold(onReplica, "a")
		assert.Equal(t, "replica", p.Holders()[0].Target)
		var targets []string
		for _, d := range p.StatsByDetails() {
			targets = append(targets, d.Target)
		}
		assert.ElementsMatch(t, []string{"", "replica"}, targets)
		require.NoError(t, held.Close())

		require.NoError(t, p.Drain(bg, func(d cp.Details) bool { return d.Database == "a" }))
		assert.Empty(t, p.server.Open())
		defer p.suspend(bg, "a").must(t)()
		require.ErrorIs(t, p.exec(onReplica, "a", "q"), cp.ErrSuspended)
	})
}
