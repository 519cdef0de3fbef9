//go:build !race

// The race detector makes sync.Pool drop items, which then count as allocations.

package connectionpool_test

import (
	"context"
	"io"
	"log/slog"
	"testing"

	"github.com/stretchr/testify/assert"

	cp "github.com/connectionpool/connectionpool"
)

func TestAcquireAndReleaseDoNotAllocate(t *testing.T) {
	ctx := context.WithValue(t.Context(), cp.ContextRequestID, "r1")
	for name, logger := range map[string]*slog.Logger{
		"no logger":          nil,
		"logger above debug": slog.New(slog.NewTextHandler(io.Discard, nil)),
	} {
		t.Run(name, func(t *testing.T) {
			m := plainManager[cp.Details](t, cp.Config{MaxConnections: 1, Logger: logger})
			assert.Zero(t, testing.AllocsPerRun(1000, func() {
				l, err := m.Acquire(ctx, cp.Details{Auth: alice, Database: "a"})
				if err != nil {
					t.Error(err)
				}
				l.Release()
			}))
		})
	}
}
