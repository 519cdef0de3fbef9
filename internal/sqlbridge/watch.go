package sqlbridge

import (
	"context"
	"sync/atomic"
	"time"
)

// Grace is how long something may stay open after its context has ended.
const Grace = 100 * time.Millisecond

// A watch takes the connection back from rows or a transaction that outlive
// their context. database/sql would close them, unless a panic has left its locks
// held, or the driver is in a call that heeds no context.
type watch struct {
	cancel  func() bool
	stopped atomic.Bool
}

func (w *watch) start(ctx context.Context, s *session) {
	if ctx.Done() == nil {
		return
	}
	w.cancel = context.AfterFunc(ctx, func() {
		time.AfterFunc(Grace, func() {
			if !w.stopped.Load() {
				s.cut(ctx.Err())
			}
		})
	})
}

func (w *watch) stop() {
	if w.cancel != nil {
		w.stopped.Store(true)
		w.cancel()
	}
}
