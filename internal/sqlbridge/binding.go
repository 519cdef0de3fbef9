package sqlbridge

import (
	"cmp"
	"context"
	"sync"
)

// A binding is a caller's context that also ends when the connection is closed, which is how the pool stops a driver's call.
//
// It is not cancelled when the call returns, as one from context.WithCancel would have to be. Some drivers keep
// the context of a Prepare for a batch that they send later, and it must then last as long as the caller's.
type binding struct {
	context.Context
	life context.Context

	mu       sync.Mutex
	done     chan struct{} // made when the driver first asks for it
	stops    [2]func() bool
	released bool
}

// bind returns the context for a call on the driver. Release the binding, which may be nil, once the driver's work is done.
func (c *Conn) bind(ctx context.Context) (context.Context, *binding) {
	switch {
	case c.info.Sever != nil: // Interrupt is enough
		return ctx, nil
	case ctx == context.Background():
		return c.life, nil
	}
	b := &binding{Context: ctx, life: c.life}
	return b, b
}

func (b *binding) Err() error { return cmp.Or(b.Context.Err(), b.life.Err()) }

func (b *binding) Done() <-chan struct{} {
	callers := b.Context.Done()
	if callers == nil || b.life.Err() != nil {
		return b.life.Done()
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.released, b.done == nil && b.Context.Err() != nil:
		return callers
	case b.done == nil:
		b.done = make(chan struct{})
		end := b.end
		b.stops = [2]func() bool{context.AfterFunc(b.Context, end), context.AfterFunc(b.life, end)}
	}
	return b.done
}

func (b *binding) end() {
	b.mu.Lock()
	defer b.mu.Unlock()
	select {
	case <-b.done:
	default:
		close(b.done)
	}
}

// release stops watching the two contexts, so that one that lives long keeps nothing of the call.
func (b *binding) release() {
	if b == nil {
		return
	}
	b.mu.Lock()
	b.released = true
	watching := b.done != nil
	b.mu.Unlock()
	if !watching {
		return
	}
	b.stops[0]()
	b.stops[1]()
	if b.Err() != nil { // or a goroutine of the driver's that waits for that might never be told
		b.end()
	}
}
