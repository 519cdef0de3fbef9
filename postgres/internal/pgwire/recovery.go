package pgwire

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/connectionpool/connectionpool/postgres/internal/pgxcompat"
)

// stopTimeout is how long a statement has to stop, before its link is taken for dead.
const stopTimeout = 3 * time.Second

// A recovery is the cancelling of one statement.
type recovery struct {
	cause     context.Context
	wasInTx   bool
	preparing string

	done   chan struct{}
	missed []byte // the messages that pgx must still see, up to ReadyForQuery
	err    error
}

// ownRoutine marks the error that the wire has made up.
const ownRoutine = "connectionpool"

// cancelled is what pgx is told. It says that no transaction is open, or pgx
// would close the connection after a commit. Recover corrects that.
var cancelled = append(makeError("57014", "the context has ended", ownRoutine), readyForQuery, 0, 0, 0, 5, 'I')

// startRecovery starts to stop the statement whose context has ended.
func (w *Wire) startRecovery() {
	r := &recovery{cause: *w.ended.Load(), wasInTx: w.pg.TxStatus() != 'I', preparing: w.preparing, done: make(chan struct{})}
	w.recovery.Store(r)
	w.original, w.mustResend = w.original[:0], false

	answered := make(chan struct{})
	var readErr error
	go func() {
		defer close(answered)
		r.missed, readErr = w.readAnswer()
	}()
	go func() {
		defer close(r.done)
		r.err = w.cancelUntil(answered, stopTimeout)
		if r.err != nil {
			_ = w.transport.Close()
		}
		<-answered
		r.err = cmp.Or(r.err, readErr)
	}()
}

// readAnswer reads up to ReadyForQuery, and keeps what changes the session.
func (w *Wire) readAnswer() (kept []byte, err error) {
	for timeouts := 0; ; {
		m, err := w.in.next()
		// A deadline that was set to wake pgx may still be there. One that keeps coming is the link's own.
		if isTimeout(err) && timeouts < staleDeadlines {
			timeouts++
			_ = w.socket.SetReadDeadline(time.Time{})
			continue
		}
		if err == nil {
			m, err = w.relay(m)
		}
		switch {
		case err != nil:
			return nil, err
		case m == nil:
		case m.kind() == readyForQuery:
			return append(kept, m...), nil
		case m.kind() == parameterStatus, m.kind() == notification:
			kept = append(kept, m...)
		}
	}
}

// staleDeadlines is how many deadlines pgx and the wire may set while a call is being ended.
const staleDeadlines = 4

// cancelUntil asks the server to cancel the session's statement until stopped is
// closed. Once would not do: a cancel that overtakes its statement is ignored.
// It returns nil only if the server has dealt with every request that it was sent.
func (w *Wire) cancelUntil(stopped <-chan struct{}, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(context.WithValue(w.life, ownCancel{}, true), limit)
	defer cancel()
	for pause := time.Millisecond; ; pause = min(4*pause, 250*time.Millisecond) {
		select {
		case <-stopped:
			return nil
		case <-ctx.Done():
			return errors.New("the statement did not stop when it was cancelled")
		case <-time.After(pause):
		}
		// It returns when the server hangs up, or without an error when ctx ends.
		_ = w.pg.CancelRequest(ctx)
		if ctx.Err() != nil {
			return errors.New("a cancel request got no answer, and could still hit a later statement")
		}
	}
}

// Recovering reports whether Recover has work.
func (w *Wire) Recovering() bool { return w.recovery.Load() != nil }

// Explain returns the error that pgx would have given for the end of a context,
// if err is the one that it was handed in its place.
func (w *Wire) Explain(err error) error {
	r := w.recovery.Load()
	if r == nil || err == nil {
		return err
	}
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); !ok || pgErr.Routine != ownRoutine {
		return err
	}
	if errors.Is(r.cause.Err(), context.Canceled) {
		return context.Canceled
	}
	return pgxcompat.ErrTimeout
}

// Recover waits until the statement that was cut short has stopped, and brings
// pgx up to date. Its caller was told that it failed, so a transaction that it
// was in is made to fail, and one that it began is rolled back. After an error
// other than ctx's, the connection is of no more use.
func (w *Wire) Recover(ctx context.Context) error {
	r := w.recovery.Load()
	if r == nil {
		return nil
	}
	select {
	case <-r.done:
	case <-ctx.Done():
		return ctx.Err()
	}
	if r.err != nil {
		return r.err
	}
	if w.pg.IsBusy() || len(w.forPgx) > 0 || w.pg.Frontend().ReadBufferLen() > 0 {
		return errors.New("the last result has not been closed")
	}

	w.forPgx = r.missed
	w.recovery.Store(nil)
	defer w.SpareSession(w.sparesSession.Swap(false))
	if err := w.catchUp(ctx, r); err != nil {
		w.Interrupt()
		return err
	}
	return nil
}

func (w *Wire) catchUp(ctx context.Context, r *recovery) error {
	for ready := false; !ready; {
		message, err := w.pg.ReceiveMessage(context.Background()) // which is already here
		if err != nil {
			return err
		}
		_, ready = message.(*pgproto3.ReadyForQuery)
	}
	// pgx believes that the statement was not prepared, and will use its name again.
	if r.preparing != "" {
		if err := w.pg.Deallocate(ctx, r.preparing); err != nil {
			return err
		}
	}
	switch status := w.pg.TxStatus(); {
	case status != 'I' && !r.wasInTx:
		return w.pg.Exec(ctx, "ROLLBACK").Close()
	case status == 'T':
		if err := w.pg.Exec(ctx, "SELECT 'a statement of this transaction was cancelled'::boolean").Close(); w.pg.TxStatus() != 'E' {
			return cmp.Or(err, errors.New("the transaction did not fail"))
		}
	}
	return nil
}
