package pooltest

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A conversation is a relay's side of the protocol. It passes on one message at a time, and reads the whole answer, so
// that it can set or release a savepoint between any two. The server is inside a transaction, where that changes no meaning.
//
// The answers to a request are kept until the request is over. So rows that the client has not read hold no turn.
type conversation struct {
	relay    *relay
	link     *postgresLink
	client   *pgproto3.Backend
	callSite string

	statements map[string]statement // by the client's names
	portals    map[string]string    // the text of each
	turn       *turn                // or nil
	inTx       bool                 // the client has begun a transaction, so its turn outlasts the request
	failed     bool                 // the present request has had an error, so the rest of it is skipped
}

// A statement is one that the client has prepared. On the server its name must differ from those of other sessions.
type statement struct{ nameOnServer, text string }

func newConversation(r *relay, client *pgproto3.Backend, callSite string) *conversation {
	return &conversation{
		relay: r, link: r.session.tx.postgres, client: client, callSite: callSite,
		statements: make(map[string]statement), portals: make(map[string]string),
	}
}

// greet accepts the login.
func (c *conversation) greet() error {
	if _, err := c.client.ReceiveStartupMessage(); err != nil {
		return err
	}
	c.client.Send(&pgproto3.AuthenticationOk{})
	for name, value := range c.link.presentParameters() {
		c.client.Send(&pgproto3.ParameterStatus{Name: name, Value: value})
	}
	c.client.Send(&pgproto3.BackendKeyData{ProcessID: c.link.session.Pgx().PgConn().PID(), SecretKey: make([]byte, 4)})
	c.client.Send(&pgproto3.ReadyForQuery{TxStatus: 'I'})
	return c.client.Flush()
}

// serve answers requests until the client has gone, and then undoes what that has left unfinished.
func (c *conversation) serve() {
	for c.answerRequest() == nil {
		_ = c.client.Flush() // if the client has gone, the next request fails too
	}
	_ = c.endTurn(false) // which has told the test of any error
}

var errGoodbye = errors.New("the client has closed its connection")

// answerRequest takes messages up to the next Sync, Flush or Query. It fails only if the client has gone.
func (c *conversation) answerRequest() error {
	m, err := c.client.Receive()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(c.relay.life)
	defer cancel()
	c.relay.cancelRequest.Store(&cancel)
	ctx, done := c.relay.session.startStatement(ctx)
	defer done()

	for ; err == nil; m, err = c.client.Receive() {
		switch m := m.(type) {
		case *pgproto3.Terminate:
			return errGoodbye
		case *pgproto3.Flush:
			return nil
		case *pgproto3.Query:
			c.tellIfFailed(c.execute(ctx, m.String, m))
			c.finishRequest(ctx)
			return nil
		case *pgproto3.Sync:
			c.finishRequest(ctx)
			return nil
		default:
			if !c.failed {
				c.tellIfFailed(c.answer(ctx, m))
			}
		}
	}
	return err
}

// answer takes a message of the extended protocol.
func (c *conversation) answer(ctx context.Context, message pgproto3.FrontendMessage) error {
	switch m := message.(type) {
	case *pgproto3.Parse:
		name := c.nameOnServer(m.Name)
		c.statements[m.Name], m.Name = statement{name, m.Query}, name
		return c.pass(ctx, &pgproto3.Close{ObjectType: 'S', Name: name}, m, &pgproto3.Sync{}) // an earlier loan may have used the name
	case *pgproto3.Bind:
		c.portals[m.DestinationPortal] = c.statements[m.PreparedStatement].text
		m.PreparedStatement = c.nameOnServer(m.PreparedStatement)
	case *pgproto3.Describe:
		if m.ObjectType == 'S' {
			m.Name = c.nameOnServer(m.Name)
		}
	case *pgproto3.Close:
		if m.ObjectType == 'S' {
			m.Name = c.nameOnServer(m.Name)
		}
		c.client.Send(&pgproto3.CloseComplete{}) // it cannot fail
	case *pgproto3.Execute:
		return c.execute(ctx, c.portals[m.Portal], m, &pgproto3.Sync{})
	}
	return c.pass(ctx, message, &pgproto3.Sync{})
}

// nameOnServer numbers the names from 0 in each loan, so that a session's statements on the server do not pile up.
func (c *conversation) nameOnServer(name string) string {
	if _, known := c.statements[name]; !known {
		c.statements[name] = statement{nameOnServer: fmt.Sprintf("pooltest_%d_%d", c.relay.session.id, len(c.statements))}
	}
	return c.statements[name].nameOnServer
}

// execute passes on a request that runs text, unless that begins or ends a transaction.
func (c *conversation) execute(ctx context.Context, text string, request ...pgproto3.FrontendMessage) error {
	statement, err := readControl(text)
	switch {
	case err != nil:
		return err
	case statement == control{}:
		return c.pass(ctx, request...)
	}
	tag := "BEGIN"
	if statement.ends {
		commits := statement.commits && (c.turn == nil || !c.link.failed)
		tag = map[bool]string{true: "COMMIT", false: "ROLLBACK"}[commits]
		err = c.endTurn(commits)
	}
	if err == nil && statement.begins {
		err = c.takeTurn(ctx)
		c.inTx = err == nil
	}
	if err == nil {
		c.client.Send(&pgproto3.CommandComplete{CommandTag: []byte(tag)})
	}
	return err
}

// pass sends a request to the server, and keeps the answer for the client.
func (c *conversation) pass(ctx context.Context, request ...pgproto3.FrontendMessage) error {
	if err := c.takeTurn(ctx); err != nil {
		return err
	}
	defer c.link.cancelIfLate(ctx)()
	var copying sync.WaitGroup
	defer copying.Wait()
	return c.turn.busy(func() error {
		return c.link.exchange(func(answer pgproto3.BackendMessage) {
			switch answer.(type) {
			case *pgproto3.CloseComplete: // of the relay's own Close, or of one that it has answered already
				return
			case *pgproto3.ErrorResponse:
				c.failed = true
			}
			c.client.Send(answer)
			if _, awaitsData := answer.(*pgproto3.CopyInResponse); awaitsData {
				_ = c.client.Flush() // if the client has gone, passCopy finds that out
				copying.Go(c.passCopy)
			}
		}, request...)
	})
}

// passCopy passes on the data of a COPY. Meanwhile the server's messages must be read, or it could stop reading.
func (c *conversation) passCopy() {
	for {
		m, err := c.client.Receive()
		if err != nil {
			m = &pgproto3.CopyFail{Message: errGoodbye.Error()}
		}
		if _, more := m.(*pgproto3.CopyData); c.link.send(m) != nil || !more {
			return
		}
	}
}

func (c *conversation) takeTurn(ctx context.Context) (err error) {
	if c.turn == nil {
		c.turn, err = c.relay.session.tx.takeTurn(ctx, c.relay.session, c.callSite, c.link.run)
	}
	return err
}

func (c *conversation) endTurn(keep bool) error {
	ending := c.turn
	if ending == nil {
		return nil
	}
	c.turn, c.inTx = nil, false
	return ending.end(keep)
}

// finishRequest ends the turn, as the server would end the request's own transaction, unless the client has begun one.
func (c *conversation) finishRequest(ctx context.Context) {
	status := byte('I')
	if !c.inTx && !c.failed && c.turn != nil {
		c.tellIfFailed(ctx.Err()) // a statement that has been cancelled is undone, even if it has finished
	}
	switch {
	case !c.inTx:
		c.tellIfFailed(c.endTurn(!c.failed))
	case c.link.failed:
		status = 'E'
	default:
		status = 'T'
	}
	c.failed = false
	c.client.Send(&pgproto3.ReadyForQuery{TxStatus: status})
}

// tellIfFailed gives the client an error of the sandbox's own, as if it were the server's.
func (c *conversation) tellIfFailed(err error) {
	const systemError, queryCanceled = "58000", "57014"
	if err == nil {
		return
	}
	code := systemError
	if errors.Is(err, context.Canceled) {
		code = queryCanceled
	}
	c.failed = true
	c.client.Send(&pgproto3.ErrorResponse{Severity: "ERROR", SeverityUnlocalized: "ERROR", Code: code, Message: err.Error()})
}
