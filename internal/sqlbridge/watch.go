package sqlbridge

import (
	"context"
	"sync/atomic"
	"time"
)

// Grace is how long something may stay open after its context has ended.
const Grace = 100 * time.Millisecond

// A contextWatch takes the connection back from rows or a transaction that outlive
// their context. database/sql would close them, unless a panic has left its locks
// held, or the driver is in a call that heeds no context.
type contextWatch struct {
	cancel  func() bool
	stopped atomic.Bool
}

func (w *contextWatch) start(ctx context.Context, l *loan) {
	if ctx.Done() == nil {
		return
	}
	w.cancel = context.AfterFunc(ctx, func() {
		time.AfterFunc(Grace, func() {
			if !w.stopped.Load() {
				l.abort(ctx.Err())
			}
		})
	})
}

func (w *contextWatch) stop() {
	if w.cancel != nil {
		w.stopped.Store(true)
		w.cancel()
	}
}
