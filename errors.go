package connectionpool

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

// The pool wraps these errors with the user, the database and its counts.
// Match them with [errors.Is].
var (
	// ErrPoolClosed follows Close or Shutdown.
	ErrPoolClosed = errors.New("pool is closed")

	// ErrAcquireTimeout means that no connection came within Config.AcquireTimeout.
	ErrAcquireTimeout = errors.New("timed out waiting for a connection")

	// ErrPoolExhausted means that Config.FailFast or Config.MaxPending forbade waiting.
	ErrPoolExhausted = errors.New("pool is exhausted")

	// ErrOverloaded means that the caller was shed under Config.QueueTarget.
	ErrOverloaded = errors.New("pool is overloaded")

	// ErrHoldTimeout means that the connection was taken back after Config.MaxHoldTime.
	ErrHoldTimeout = errors.New("connection was held too long")

	// ErrServerFull is what a [Dialer] wraps when the server, a login or a
	// database has no room for another connection. The pool then makes room or
	// tries again, and its callers go on waiting. If one's wait ends, its error matches this one too.
	ErrServerFull = errors.New("server has too many connections")

	// ErrSuspended means that the database is under [ConnectionPool.Suspend].
	ErrSuspended = errors.New("database is suspended")

	// ErrUnknownTenant means that the server says that the tenant's database is not there,
	// or the first schema of its scope. The postgres and mysql dialers wrap it.
	ErrUnknownTenant = errors.New("unknown tenant")

	// ErrNotSent matches the error of every call that ended before it had a connection, beside whatever else that
	// error matches. No statement has left the process, so the call can be tried again, even if it writes. Such an
	// error also has a method SafeToRetry, which is what pgconn.SafeToRetry looks for.
	//
	// One case is missing: a *sql.DB refuses a context that has ended already without asking the pool.
	ErrNotSent = sqlbridge.ErrNotSent

	errDialFailed = errors.New("dial failed")
	errNilFunc    = errors.New("connectionpool: the function is nil")
)

// A refusal is the manager's answer to a caller who gets no connection. It
// becomes text on another goroutine, since that runs the key's and the dial
// error's methods.
type refusal struct {
	reason              refusalReason
	cause               waitCause // why it had to wait
	maxPending          int       // if that limit refused it; else 0
	dialErr             error
	inUse, pending, max int
	listeners           int            // of those in use
	holders             *holdersReport // nil unless no loan has ended for long
}

// explain turns r into an error. ended is the error of the caller's context.
func (r refusal) explain(key any, ended error) error {
	err := [refusalReasons]error{
		refusedTimeout:    ErrAcquireTimeout,
		refusedExhausted:  ErrPoolExhausted,
		refusedOverloaded: ErrOverloaded,
		refusedDial:       errDialFailed,
		refusedCanceled:   ended,
		refusedClosed:     ErrPoolClosed,
		refusedSuspended:  ErrSuspended,
	}[r.reason]
	if r.reason == refusedClosed || r.reason == refusedSuspended {
		return errorFor(key, err)
	}
	if r.cause.reason != fair.NoReason {
		err = fmt.Errorf("%w: %v", err, r.cause)
	}
	if r.maxPending > 0 {
		err = fmt.Errorf("%w: the queues are at MaxPending, which is %d", err, r.maxPending)
	}
	inUse := fmt.Sprint(r.inUse, " connections in use")
	if r.listeners > 0 {
		inUse += fmt.Sprintf(" (%d by listeners)", r.listeners)
	}
	err = fmt.Errorf("%w: %s, %d waiting, cap %d", err, inUse, r.pending, r.max)
	if r.holders != nil {
		err = fmt.Errorf("%w; %v", err, r.holders)
	}
	if r.dialErr != nil {
		err = fmt.Errorf("%w; last dial: %w", err, r.dialErr)
	}
	return errorFor(key, err)
}

// errorFor says whose error err is.
func errorFor(key any, err error) error {
	if name := keyName(key); name != "" {
		return fmt.Errorf("connectionpool: %s: %w", name, err)
	}
	return fmt.Errorf("connectionpool: %w", err)
}

// keyAttrs describes key. A key may hold a secret, so it stays unnamed unless
// it says how it is to be logged.
func keyAttrs(key any) []slog.Attr {
	valuer, ok := key.(slog.LogValuer)
	if !ok {
		return nil
	}
	value := slog.AnyValue(valuer).Resolve()
	if value.Kind() == slog.KindGroup {
		return value.Group()
	}
	return []slog.Attr{{Key: "key", Value: value}}
}

func keyName(key any) string {
	var parts []string
	for _, attr := range keyAttrs(key) {
		parts = append(parts, fmt.Sprintf(`%s "%s"`, attr.Key, attr.Value.Resolve()))
	}
	return strings.Join(parts, ", ")
}

// A waitCause is why a tenant's callers wait, as the policy says, with the limit that goes with it.
type waitCause struct {
	reason fair.Reason
	limit  int
}

// reasonTexts has each reason's name for logs and JSON, and its words for people. %d stands for the limit.
var reasonTexts = [fair.Reasons]struct{ name, words string }{
	fair.AllInUse:      {"all_in_use", "all slots are in use"},
	fair.Paused:        {"paused", "the tenant is paused"},
	fair.BackingOff:    {"backing_off", "this tenant is backing off after a failed dial"},
	fair.AtTenantLimit: {"max_per_details", "this tenant is at MaxPerDetails, which is %d"},
	fair.AtShareMax:    {"share_max", "this tenant or its group is at its Share.Max, which is %d"},
	fair.InReserve:     {"reserve", "the rest is kept for other tenants by Reserve, which is %d"},
	fair.AtDialLimit:   {"max_concurrent_dials", "dials are at MaxConcurrentDials, which is %d"},
	fair.Coming:        {"connection_coming", "a connection is being dialed or checked for it, or is about to come back"},
	fair.JustUsed:      {"just_used", "the idle connections have just been used by other tenants"},
	fair.HalfDialing:   {"half_dialing", "unanswered dials to tenants not reached lately hold half of the cap, which is %d"},
	fair.ManyDials:     {"many_dials", "as many dials are running as the pool allows, which is %d"},
}

// whyWaiting returns why the callers of t wait.
func (t *tenant) whyWaiting() waitCause {
	m := t.manager
	c := waitCause{reason: m.policy.Why(&t.account)}
	switch c.reason {
	case fair.AtTenantLimit:
		c.limit = m.policy.TenantLimit()
	case fair.AtShareMax:
		c.limit = t.account.Share().Max
	case fair.InReserve:
		c.limit = m.policy.Reserve()
	case fair.AtDialLimit:
		c.limit = m.cfg.MaxConcurrentDials
	case fair.HalfDialing:
		c.limit = m.policy.Half()
	case fair.ManyDials:
		c.limit = m.policy.MostDials()
	}
	return c
}

func (c waitCause) name() string { return reasonTexts[c.reason].name }

func (c waitCause) String() string {
	if c.limit == 0 {
		return reasonTexts[c.reason].words
	}
	return fmt.Sprintf(reasonTexts[c.reason].words, c.limit)
}
