package connectionpool

import (
	"fmt"
)

// evict closes c, and promises its slot to heir.
func (s *scheduler[K, C]) evict(c *slot[K, C], heir *tenant[K, C]) {
	s.emit(event[K]{kind: eventEvict, key: c.tenant.key, conn: c.id, caller: heir.nextCaller()})
	s.close(c, closedEvicted, nil)
	c.heir = heir
	heir.inheriting++
	s.inherited++
	s.rotate(heir)
	s.setRationed(c, true)
	s.tend(c)
}

// disinherit withdraws the promise of c's slot, and returns who had it.
func (s *scheduler[K, C]) disinherit(c *slot[K, C]) *tenant[K, C] {
	heir := c.heir
	if heir != nil {
		c.heir = nil
		heir.inheriting--
		s.inherited--
		s.touch(heir)
	}
	return heir
}

// close starts to close c. If c is on loan, its holder is told cause.
func (s *scheduler[K, C]) close(c *slot[K, C], reason closeReason, cause error) {
	s.emit(event[K]{kind: eventClose, key: c.tenant.key, conn: c.id, caller: c.caller, reason: reason, err: cause})
	for _, n := range s.tallies(c.tenant) {
		n.closed[reason]++
	}
	s.enter(c, closing)
	s.tend(c)

	key, pinged := c.tenant.key, c.pinged
	s.work(key, func() error {
		if cause != nil {
			cause = errorFor(key, cause)
		}
		c.cancel(cause)
		if pinged != nil {
			defer func() { <-pinged }()
		}
		return c.conn.Close()
	}, func(err error) request[K, C] {
		if err != nil {
			err = errorFor(key, fmt.Errorf("closing a connection: %w", err))
		}
		return closedRequest[K, C]{c, err}
	})
}

func (s *scheduler[K, C]) closeReturned(c *slot[K, C], err error) {
	if err != nil {
		s.emitFor(c, eventCloseFailed, 0, err)
		if s.stopping {
			s.closeErrs = append(s.closeErrs, err)
		}
	}
	heir := s.disinherit(c)
	s.free(c)
	if heir != nil && heir.pending > heir.coming() && s.open < s.cfg.MaxConnections {
		s.dial(heir, true)
	}
}
