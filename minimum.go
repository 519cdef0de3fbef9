package connectionpool

import (
	"context"
	"fmt"

	"github.com/connectionpool/connectionpool/internal/backend"
)

// requestMinimum answers w when t has n connections, or at once if that cannot be. highestCap
// is 0, unless a fleet's member will raise the cap for the minimums.
func (t *tenant) requestMinimum(w *watch, n, highestCap int) {
	m := t.manager
	t.markChanged()
	if !m.startWatch(w) {
		return
	}
	sum, old := int(m.counters.get(minimumSum))+n, m.minimums[t.minimumKey()]
	if old != nil {
		sum -= old.minimum
	}
	if limit := max(m.policy.Cap(), highestCap); n > limit || sum > limit {
		m.watches.answer(w, fmt.Errorf("with a minimum of %d the minimums add up to %d, above the cap of %d", n, sum, limit))
		return
	}
	if old != nil && old != t {
		old.setMinimum(0)
	}
	t.setMinimum(n)
	w.minimumOf = t
	m.watches.awaitState(w, func() bool { return t.account.Connected() >= min(n, t.minimum) },
		func() string { return fmt.Sprintf("%d of %d connections", n-t.account.Connected(), n) })
	if t.suspended && n > 0 {
		m.watches.answer(w, ErrSuspended)
	}
}

func (t *tenant) setMinimum(n int) {
	if n > 0 {
		t.manager.minimums[t.minimumKey()] = t
	} else if t.minimum > 0 {
		delete(t.manager.minimums, t.minimumKey())
	}
	t.counters.add(minimumSum, int64(n-t.minimum))
	t.minimum = n
	t.markChanged()
	for s := range t.idle.All {
		s.checkDeadlines() // IdleTimeout may apply to it now
	}
}

// A minimumKey identifies a minimum. It leaves out the group and the scope, so the minimum follows a tenant that moves.
type minimumKey struct {
	key    any
	target string
}

func (t *tenant) minimumKey() minimumKey { return minimumKey{t.name.key, t.name.target} }

// minimumAddresses returns the addresses of the tenants that have a minimum.
func (m *manager) minimumAddresses() (all []address[Details]) {
	for _, t := range m.minimums {
		name := tenantName[Details]{t.name.details(), t.name.group, t.name.target, t.name.location}
		all = append(all, address[Details]{tenantName: name, share: t.account.Share()})
	}
	return all
}

// takeOverMinimum gives t the minimum of its key, which another tenant may have.
func (t *tenant) takeOverMinimum() {
	t.markChanged()
	if old := t.manager.minimums[t.minimumKey()]; old != nil {
		n := old.minimum
		old.setMinimum(0)
		t.setMinimum(n)
	}
}

// SetMinConnections keeps n connections open for key, exempt from
// Config.IdleTimeout, and returns when they are there. 0 removes the minimum.
//
// A minimum uses only free slots, and waiting callers may evict its
// connections. If ctx ends or a dial fails first, the error is returned and the
// minimum stays. It is refused if it is above Config.MaxPerDetails, or if the
// minimums would add up to more than the cap.
func (cm *ConnectionManager[K, C]) SetMinConnections(ctx context.Context, key K, n int) error {
	return cm.setMinimum(ctx, *addressOf(key), n, 0)
}

func (cm *ConnectionManager[K, C]) setMinimum(ctx context.Context, to address[K], n, highestCap int) error {
	if err := checkKey(to.key); err != nil {
		return err
	}
	var err error
	switch w := newWatch(); {
	case n < 0:
		err = fmt.Errorf("a minimum of %d is below 0", n)
	case n > cm.cfg.MaxPerDetails:
		err = fmt.Errorf("a minimum of %d is above MaxPerDetails, which is %d", n, cm.cfg.MaxPerDetails)
	case n > to.share.Max && to.share.Max > 0:
		err = fmt.Errorf("a minimum of %d is above Share.Max, which is %d", n, to.share.Max)
	default:
		err = cm.inbox.await(ctx, w, minimumRequest[K]{w, cm.tenants, to, n, highestCap})
	}
	if err != nil {
		return errorFor(to.key, err)
	}
	return nil
}

// moveMinimums has each minimum follow its tenant, if the dialer now places that elsewhere.
func (p *ConnectionPool) moveMinimums() {
	minimums, _ := ask(p.manager.inbox, (*manager).minimumAddresses)
	for _, to := range minimums {
		location, _, err := p.backend.Locate(WithTarget(context.Background(), to.target), to.key, backend.Query)
		if err == nil && location != to.location {
			to.location = location
			p.manager.inbox.send(moveMinimumRequest[Details]{p.manager.tenants, to})
		}
	}
}
