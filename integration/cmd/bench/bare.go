package main

import (
	"context"
	"sync"
)

// behindBareManager puts c behind the least that a manager goroutine can be: a
// counter and a queue, with no keys, deadlines or cancellation. What that costs
// is the price of the shape, and the rest is this pool's own.
func behindBareManager(name string, limit int, c contender) contender {
	return contender{name, func(tenants int) (*client, error) {
		inner, err := c.open(tenants)
		if err != nil {
			return nil, err
		}
		requests := make(chan chan struct{}, 1024) // nil gives a slot back
		go bareManager(requests, limit)
		replies := sync.Pool{New: func() any { return make(chan struct{}, 1) }}

		return &client{meter: inner.meter, close: func() {
			close(requests)
			inner.close()
		}, do: func(ctx context.Context, tenant int) error {
			reply := replies.Get().(chan struct{})
			requests <- reply
			<-reply
			replies.Put(reply)
			err := inner.do(ctx, tenant)
			requests <- nil
			return err
		}}, nil
	}}
}

func bareManager(requests chan chan struct{}, free int) {
	var queue []chan struct{}
	for reply := range requests {
		if reply == nil {
			free++
		} else {
			queue = append(queue, reply)
		}
		if free > 0 && len(queue) > 0 {
			queue[0] <- struct{}{}
			free, queue = free-1, queue[1:]
		}
	}
}

var nothing = contender{open: func(int) (*client, error) {
	return &client{meter: noMeter{}, close: func() {}, do: func(context.Context, int) error { return nil }}, nil
}}
