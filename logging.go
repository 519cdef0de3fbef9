package connectionpool

import (
	"context"
	"fmt"
	"log/slog"
	"runtime"
	"strings"
)

type contextKey string

// ContextRequestID is a context key. Its value appears as request_id in the log
// records that a call causes:
//
//	ctx = context.WithValue(ctx, connectionpool.ContextRequestID, id)
const ContextRequestID contextKey = "request_id"

var messages = [...]string{
	eventQueue:       "queue",
	eventLend:        "lend",
	eventReturn:      "return",
	eventRefuse:      "refuse",
	eventDial:        "dial",
	eventEvict:       "evict",
	eventClose:       "close",
	eventCloseFailed: "close failed",
	eventLeak:        "connection still held, possible leak",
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

func newLogSink[K comparable](logger *slog.Logger) *sink[K] {
	k := newSink(func(e event[K]) {
		if level := e.level(); logger.Enabled(e.caller.ctx, level) {
			_ = logger.Handler().Handle(e.caller.ctx, e.record(level))
		}
	})
	k.isLog = true
	return k
}

func (e *event[K]) level() slog.Level {
	if e.kind == eventLeak || e.kind == eventCloseFailed || e.kind == eventClose && e.reason == closedHeld {
		return slog.LevelWarn
	}
	return slog.LevelDebug
}

func (e *event[K]) record(level slog.Level) slog.Record {
	r := slog.NewRecord(e.at, level, "connectionpool: "+messages[e.kind], 0)
	r.AddAttrs(keyAttrs(e.key)...)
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
	if e.err != nil {
		r.AddAttrs(slog.String("error", e.err.Error())) // as text: a driver's error may hold the password in a field
	}
	if level == slog.LevelWarn && len(e.caller.stack) > 0 {
		r.AddAttrs(slog.String("stack", formatStack(e.caller.stack)))
	}
	return r
}

func formatStack(stack []uintptr) string {
	var text strings.Builder
	frames := runtime.CallersFrames(stack)
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		fmt.Fprintf(&text, "%s\n\t%s:%d\n", frame.Function, frame.File, frame.Line)
	}
	return text.String()
}
