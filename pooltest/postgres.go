package pooltest

import (
	"cmp"
	"context"
	"database/sql"
	"maps"
	"net"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

// A postgresSession is a session of package postgres, whose own type is private to that package.
type postgresSession interface {
	Pgx() *pgx.Conn
	Cloner() func(context.Context, pgconn.DialFunc) (backend.Session, error)
	Socket(context.Context) (net.Conn, error)
}

// A postgresLink is how relays reach a tenant's real connection. It speaks the server's protocol, on pgx's socket.
type postgresLink struct {
	session postgresSession
	clone   func(context.Context, pgconn.DialFunc) (backend.Session, error)

	// These are for the holder of the turn.
	server *pgproto3.Frontend
	failed bool // the server has said that the transaction has had an error

	mu         sync.Mutex
	parameters map[string]string // the settings that the server reports, which pgx reads
}

// reportedParameters are the settings that a server tells each new client.
var reportedParameters = []string{
	"application_name", "client_encoding", "DateStyle", "default_transaction_read_only", "in_hot_standby", "integer_datetimes", "IntervalStyle",
	"is_superuser", "search_path", "server_encoding", "server_version", "session_authorization", "standard_conforming_strings", "TimeZone",
}

// findPostgres returns nil if conn does not come from package postgres.
func findPostgres(ctx context.Context, conn *sql.Conn) (*postgresLink, error) {
	direct, err := sqlbridge.DirectSession[connectionpool.Details](ctx, conn)
	session, ok := direct.(postgresSession)
	if !ok {
		return nil, err
	}
	l := &postgresLink{session: session, clone: session.Cloner(), parameters: make(map[string]string)}
	for _, name := range reportedParameters {
		if value := session.Pgx().PgConn().ParameterStatus(name); value != "" {
			l.parameters[name] = value
		}
	}
	return l, nil
}

func (l *postgresLink) presentParameters() map[string]string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.parameters)
}

// run is the runner of a relay's turns. Its first statement in each also takes the socket from pgx.
func (l *postgresLink) run(ctx context.Context, statements ...string) error {
	if statements[0] == mark {
		socket, err := l.session.Socket(ctx)
		if err != nil {
			return err
		}
		l.server = pgproto3.NewFrontend(socket, socket)
	}
	for _, statement := range statements {
		var refusal error
		err := l.exchange(func(answer pgproto3.BackendMessage) {
			if e, ok := answer.(*pgproto3.ErrorResponse); ok {
				refusal = pgconn.ErrorResponseToPgError(e)
			}
		}, &pgproto3.Query{String: statement})
		if refusal != nil || err != nil {
			return cmp.Or(refusal, err)
		}
	}
	return nil
}

// exchange sends a request that ends in a Sync or a Query. It calls each with all of the answer but its ReadyForQuery.
func (l *postgresLink) exchange(each func(pgproto3.BackendMessage), request ...pgproto3.FrontendMessage) error {
	if err := l.send(request...); err != nil {
		return err
	}
	for {
		answer, err := l.server.Receive()
		switch m := answer.(type) {
		case nil:
			return err
		case *pgproto3.ReadyForQuery:
			l.failed = m.TxStatus == 'E'
			return nil
		case *pgproto3.ParameterStatus:
			l.mu.Lock()
			l.parameters[m.Name] = m.Value
			l.mu.Unlock()
		}
		each(answer)
	}
}

func (l *postgresLink) send(messages ...pgproto3.FrontendMessage) error {
	for _, m := range messages {
		l.server.Send(m)
	}
	return l.server.Flush()
}

// cancelIfLate cancels the running statement if that outlasts ctx by cancelGrace. Call done when the statement
// has ended. It waits for a cancel that is on its way, which could otherwise hit the next statement.
func (l *postgresLink) cancelIfLate(ctx context.Context) (done func()) {
	ended := make(chan struct{})
	var canceller sync.WaitGroup
	canceller.Add(1)
	stop := context.AfterFunc(ctx, func() {
		defer canceller.Done()
		for {
			select {
			case <-ended:
				return
			case <-time.After(cancelGrace):
			}
			ctx, cancel := context.WithTimeout(context.Background(), cancelGrace)
			_ = l.session.Pgx().PgConn().CancelRequest(ctx) // it is sent again if the statement goes on
			cancel()
		}
	})
	return func() {
		close(ended)
		if !stop() {
			canceller.Wait()
		}
	}
}
