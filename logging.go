package connectionpool

import (
	"cmp"
	"context"
	"log/slog"
	"time"
)

type contextKey string

// ContextRequestID is a context key. Its value appears as request_id in the log
// records that a call causes:
//
//	ctx = context.WithValue(ctx, connectionpool.ContextRequestID, id)
const ContextRequestID contextKey = "request_id"

var messages = [...]string{
	eventQueue:        "queue",
	eventLend:         "lend",
	eventReturn:       "return",
	eventRefuse:       "refuse",
	eventDial:         "dial",
	eventEvict:        "evict",
	eventClose:        "close",
	eventCloseFailed:  "close failed",
	eventLeak:         "connection still held, possible leak",
	eventSwitch:       "switch",
	eventHookFailed:   "a session could not be reset, and is replaced",
	eventServerFull:   "the server has no room: lower MaxConnections, set IdleTimeout, or share a budget with package fleet",
	eventDialsFail:    "a tenant's dials keep failing: Suspend it, or bound what it holds with DialTimeout and a Share.Max",
	eventWholeCap:     "one tenant holds the whole cap while others wait: set Reserve or MaxPerDetails",
	eventCannotSwitch: "sessions cannot be shared, so each move is a dial",
	eventStall:        "callers wait, and no connection comes back",
	eventForgotten:    "rows were never closed: call Close on rows, and Scan on a row",
}

const (
	warnEvery = 30 * time.Second // for each kind of warning that could repeat
	// shutOutAfter is how long a tenant waits for its first connection before that is worth a warning.
	shutOutAfter = 500 * time.Millisecond
)

// warn emits a warning, unless one with its message has been emitted lately.
func (m *manager) warn(e event) {
	if message := e.text(); m.mayWarn(message) {
		m.sinks.quietUntil[message] = m.now() + warnEvery
		m.emit(e)
	}
}

func (m *manager) mayWarn(message string) bool { return m.now() >= m.sinks.quietUntil[message] }

// warn is the manager's, for a warning about s.
func (s *slot) warn(kind eventKind, err error) {
	s.tenant.manager.warn(event{kind: kind, tenant: s.tenant.name, conn: s.id, caller: s.caller, err: err})
}

// watchForShutOut warns once w, the first caller of t, has waited long for a first connection.
func (t *tenant) watchForShutOut(w *waiter) {
	switch at := w.since + shutOutAfter; {
	case t.account.Open() > 0:
	case at <= t.manager.now():
		t.warnIfShutOut()
	default:
		t.reviewBy(at)
	}
}

// warnIfShutOut names the tenant that keeps t waiting, if one holds every slot.
func (t *tenant) warnIfShutOut() {
	m := t.manager
	if s := m.slots.Front(); s != nil && s.tenant != t && s.tenant.account.Busy() >= m.policy.Cap() {
		m.warn(event{kind: eventWholeCap, tenant: s.tenant.name})
	}
}

// debugEnabled is asked on the caller's goroutine, so that a logger that is
// above the debug level costs the manager nothing.
func debugEnabled(ctx context.Context, logger *slog.Logger) bool {
	if logger == nil {
		return false
	}
	defer func() { _ = recover() }()
	return logger.Enabled(ctx, slog.LevelDebug)
}

// newLogSink returns the sink of a logger. If that is nil, warnings go to whatever slog.Default is when they come.
func newLogSink(logger *slog.Logger) sink {
	buffer := manyEvents
	if logger == nil {
		buffer = fewEvents
	}
	s := newSink(buffer, func(e event) {
		logger := cmp.Or(logger, slog.Default())
		if level := e.level(); logger.Enabled(e.caller.ctx, level) {
			_ = logger.Handler().Handle(e.caller.ctx, e.record(level))
		}
	})
	s.isLog, s.warningsOnly = true, logger == nil
	return s
}

func (e *event) text() string { return cmp.Or(e.message, messages[e.kind]) }

func (e *event) level() slog.Level {
	if e.kind >= eventCloseFailed || e.kind == eventClose && e.reason == closedHeld {
		return slog.LevelWarn
	}
	return slog.LevelDebug
}

func (e *event) record(level slog.Level) slog.Record {
	r := slog.NewRecord(e.at, level, "connectionpool: "+e.text(), 0)
	traced := level == slog.LevelWarn && e.caller.stack != nil
	if traced {
		r.AddAttrs(slog.String("at", e.caller.stack.CallSite))
	}
	r.AddAttrs(keyAttrs(e.tenant.key)...)
	if e.conn != 0 {
		r.AddAttrs(slog.Uint64("conn", e.conn))
	}
	if id := e.caller.ctx.Value(ContextRequestID); id != nil {
		r.AddAttrs(slog.Any(string(ContextRequestID), id))
	}
	if e.took > 0 {
		r.AddAttrs(slog.Duration("took", e.took))
	}
	if e.kind == eventClose {
		r.AddAttrs(slog.String("reason", e.reason.String()))
	}
	if name := e.refusal.cause.name(); name != "" {
		r.AddAttrs(slog.String("reason", name))
	}
	if e.err != nil {
		r.AddAttrs(slog.String("error", e.err.Error())) // as text: a driver's error may hold the password in a field
	}
	if e.holders != nil {
		r.AddAttrs(slog.String("holders", e.holders.String()))
	}
	if traced {
		r.AddAttrs(slog.String("stack", e.caller.stack.String()))
	}
	return r
}
