package pgwire

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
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

const marker = "connectionpool"

// cancelled is what pgx is told. It says that no transaction is open, or pgx
// would close the connection after a commit. Recover corrects that.
var cancelled = func() []byte {
	failure := pgproto3.ErrorResponse{Severity: "ERROR", Code: "57014", Message: "the context has ended", Routine: marker}
	data, _ := failure.Encode(nil)
	data, _ = (&pgproto3.ReadyForQuery{TxStatus: 'I'}).Encode(data)
	return data
}()

// cutShort ends pgx's call, and starts to stop its statement.
func (w *Wire) cutShort() {
	r := &recovery{cause: *w.ended.Load(), wasInTx: w.pg.TxStatus() != 'I', preparing: w.preparing, done: make(chan struct{})}
	w.pending, w.finishing = cancelled, false
	w.recovery.Store(r)

	answered := make(chan struct{})
	var readErr error
	go func() {
		defer close(answered)
		r.missed, readErr = w.readAnswer()
	}()
	go func() {
		defer close(r.done)
		if r.err = w.cancelUntil(answered, stopTimeout); r.err != nil {
			_ = Transport(w.socket).Close()
		}
		<-answered
		r.err = cmp.Or(r.err, readErr)
	}()
}

// readAnswer reads up to ReadyForQuery, and keeps what changes the session.
func (w *Wire) readAnswer() (kept []byte, err error) {
	in := bufio.NewReader(patient{w})
	for {
		var header [headerSize]byte
		if _, err := io.ReadFull(in, header[:]); err != nil {
			return nil, err
		}
		size := bodySize(header)
		if kind := header[0]; kind != 'S' && kind != 'A' && kind != 'Z' { // ParameterStatus, Notification, ReadyForQuery
			if _, err := in.Discard(size); err != nil {
				return nil, err
			}
			continue
		}
		kept = append(append(kept, header[:]...), make([]byte, size)...)
		if _, err := io.ReadFull(in, kept[len(kept)-size:]); err != nil {
			return nil, err
		}
		if header[0] == 'Z' {
			more, _ := in.Peek(in.Buffered())
			return append(kept, more...), nil
		}
	}
}

// patient reads past the deadlines that were set to wake pgx.
type patient struct{ *Wire }

func (p patient) Read(into []byte) (n int, err error) {
	for range 4 { // a timeout that keeps coming is the link's own
		if n, err = p.in.Read(into); !isTimeout(err) {
			break
		}
		if _ = p.socket.SetReadDeadline(time.Time{}); n > 0 {
			return n, nil
		}
	}
	return n, err
}

// cancelUntil asks the server to cancel the session's statement until stopped is
// closed. Once would not do: a cancel that overtakes its statement is ignored.
// It returns nil only if the server has dealt with every request that it was sent.
func (w *Wire) cancelUntil(stopped <-chan struct{}, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(Own(w.life), limit)
	defer cancel()
	var doubt error
	for pause := time.Millisecond; ; pause = min(4*pause, 250*time.Millisecond) {
		select {
		case <-stopped:
			return doubt
		case <-ctx.Done():
			return errors.New("the statement did not stop when it was cancelled")
		case <-time.After(pause):
		}
		// It returns when the server hangs up, or without an error when ctx ends.
		_ = w.pg.CancelRequest(ctx)
		doubt = ctx.Err()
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
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); !ok || pgErr.Routine != marker {
		return err
	}
	if errors.Is(r.cause.Err(), context.Canceled) {
		return context.Canceled
	}
	return errTimeout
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
	if w.pg.IsBusy() || len(w.pending) > 0 || w.pg.Frontend().ReadBufferLen() > 0 {
		return errors.New("the last result has not been closed")
	}

	w.pending = r.missed
	w.frames.advance(r.missed)
	w.recovery.Store(nil)
	defer w.SetGentle(w.gentle.Swap(false))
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
