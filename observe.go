package connectionpool

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/events"
)

// An Event is a stretch of time that a call to the pool caused, now ended.
type Event struct {
	Kind           EventKind
	User, Database string
	Start          time.Time
	Duration       time.Duration
	Err            error // nil if it ended well
}

// EventKind says what an [Event] measures. More kinds may be added.
type EventKind int

// The kinds of [Event].
const (
	// EventWait runs from asking for a connection to getting it or an error.
	// Its Duration is 0 if one was idle.
	EventWait EventKind = iota + 1
	// EventDial is one dial.
	EventDial
	// EventUse runs from getting a connection to giving it back or losing it.
	EventUse
	// EventSwitch is one switch of a connection to this tenant.
	EventSwitch
)

var publicEventKinds = map[eventKind]EventKind{
	eventLend:   EventWait,
	eventRefuse: EventWait,
	eventDial:   EventDial,
	eventReturn: EventUse,
	eventSwitch: EventSwitch,
}

// Observe has fn called with every [Event] until stop is called or the pool is
// closed. It is the hook for histograms and traces, as package otelpool uses it.
//
// fn runs on a goroutine of its own, a little after the fact, so it cannot slow
// the pool; if it falls far behind, events are dropped and counted in [Stats].
// ctx has the values of the call that caused the event, and may have ended.
// stop gives fn a moment to catch up, and must not be called from fn.
func (p *ConnectionPool) Observe(fn func(ctx context.Context, e Event)) (stop func()) {
	s := newSink(manyEvents, func(e event) {
		if kind, ok := publicEventKinds[e.kind]; ok {
			d := e.tenant.details()
			fn(e.caller.ctx, Event{kind, d.Auth.User, d.Database, e.at.Add(-e.took), e.took, e.err})
		}
	})
	inbox := p.manager.inbox
	inbox.send(observeRequest{s})
	return func() {
		if inbox.send(unobserveRequest{s}) {
			ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
			defer cancel()
			_ = flush(ctx, s)
		}
	}
}

type eventKind uint8

const (
	// Every call causes these.
	eventQueue eventKind = iota
	eventLend
	eventReturn
	eventRefuse
	eventSwitch

	eventDial
	eventEvict
	eventClose

	// These are warnings.
	eventCloseFailed
	eventLeak
	eventHookFailed
	eventServerFull
	eventDialsFail
	eventWholeCap
	eventOutside // of a fleet's member or a listener
	eventCannotSwitch
	eventStall
	eventForgotten
)

// An event is something that the manager did or learned, on its way to a sink.
type event struct {
	kind    eventKind
	tenant  tenantName[any]
	message string // of an eventOutside
	conn    uint64 // 0 if it is about no connection
	caller  caller
	at      time.Time
	took    time.Duration // up to at
	err     error
	reason  closeReason    // of an eventClose
	refusal refusal        // of an eventRefuse
	holders *holdersReport // of an eventStall
}

// A sink is the logger's handler, or an observer.
type sink struct {
	*events.Sink[event]
	isLog        bool
	warningsOnly bool
}

// A sink may fall behind by manyEvents, or by fewEvents if it gets only warnings.
const manyEvents, fewEvents = 4096, 128

func newSink(buffer int, handle func(event)) sink {
	return sink{Sink: events.NewSink(buffer, func(e event) {
		if e.caller.ctx == nil {
			e.caller.ctx = context.Background()
		}
		if e.kind == eventRefuse {
			e.err = e.refusal.explain(e.tenant.key, e.caller.ctx.Err())
		}
		handle(e)
	})}
}

func flush(ctx context.Context, sinks ...sink) error {
	all := make([]*events.Sink[event], len(sinks))
	for i, s := range sinks {
		all[i] = s.Sink
	}
	return events.Flush(ctx, all...)
}

// sinks are all who get the manager's events. Only the manager's goroutine may touch them.
type sinks struct {
	all        []sink
	dropped    int64
	quietUntil map[string]alarm.Instant // by message, for warnings that could repeat
}

// want reports whether an event of that kind is worth making. The first sink is the log's.
func (ss *sinks) want(kind eventKind) bool {
	return kind >= eventClose || len(ss.all) > 1 || !ss.all[0].warningsOnly
}

func (ss *sinks) add(s sink) {
	ss.all = append(ss.all, s)
	s.Start()
}

func (ss *sinks) remove(s sink) {
	if i := slices.Index(ss.all, s); i >= 0 {
		ss.all = slices.Delete(ss.all, i, i+1)
		s.Stop()
	}
}

func (m *manager) emit(e event) {
	for _, s := range m.sinks.all {
		if s.isLog && e.caller.noDebugLogs && e.kind < eventDial || s.warningsOnly && e.level() != slog.LevelWarn {
			continue
		}
		e.at = time.Now()
		if !s.Send(e) {
			m.sinks.dropped++
		}
	}
}

func (s *slot) emit(kind eventKind, took time.Duration, err error) {
	if m := s.tenant.manager; m.sinks.want(kind) {
		m.emit(event{kind: kind, tenant: s.tenant.name, conn: s.id, caller: s.caller, took: took, err: err})
	}
}
