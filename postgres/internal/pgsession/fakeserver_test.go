package pgsession_test

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A fakeServer speaks enough of the protocol for one session. It knows transactions, and these statements of its own:
//
//   - SLEEP runs until it is cancelled.
//   - DEMOTE makes the server a standby.
//   - CRASH hangs up.
type fakeServer struct {
	pooler  bool // it reports a process id that is not its own
	cancels chan struct{}

	mu       sync.Mutex
	refuses  string   // a statement fails if this is in its text or its arguments
	requests []string // what has run, with its arguments, up to each Sync or Query
	prepared []string // the texts that have been parsed

	client *pgproto3.Backend
	status byte
	texts  map[string]string // of the prepared statements, by name
}

const fakePID = 7

func (f *fakeServer) dial(context.Context, string, string) (net.Conn, error) {
	clients, ours := net.Pipe()
	go func() {
		out := make(outbox, 16)
		defer close(out)
		go out.deliverTo(ours)
		client := pgproto3.NewBackend(ours, out)
		switch first, _ := client.ReceiveStartupMessage(); first.(type) {
		case *pgproto3.StartupMessage:
			f.client, f.status, f.texts = client, 'I', make(map[string]string)
			f.serve()
		case *pgproto3.CancelRequest:
			select {
			case f.cancels <- struct{}{}:
			default:
			}
		}
	}()
	return clients, nil
}

// An outbox is the buffer that a real socket has, and a pipe lacks.
type outbox chan []byte

func (o outbox) Write(p []byte) (int, error) {
	o <- bytes.Clone(p)
	return len(p), nil
}

func (o outbox) deliverTo(socket net.Conn) {
	defer socket.Close()
	for p := range o {
		_, _ = socket.Write(p) // the client may have gone
	}
}

func (f *fakeServer) serve() {
	pid := uint32(fakePID)
	if f.pooler {
		pid++
	}
	f.send(&pgproto3.AuthenticationOk{}, &pgproto3.BackendKeyData{ProcessID: pid, SecretKey: make([]byte, 4)}, &pgproto3.ReadyForQuery{TxStatus: 'I'})
	for open := true; open; open = f.answerRequest() {
		_ = f.client.Flush() // into the outbox
	}
}

func (f *fakeServer) send(messages ...pgproto3.BackendMessage) {
	for _, m := range messages {
		f.client.Send(m)
	}
}

// answerRequest reports whether the connection stays open.
func (f *fakeServer) answerRequest() bool {
	var ran []string
	var bound string
	for failed, over := false, false; !over; {
		message, _ := f.client.Receive()
		if _, isSync := message.(*pgproto3.Sync); failed && !isSync && message != nil {
			continue // after an error, a server skips all up to the next Sync
		}
		switch m := message.(type) {
		case nil, *pgproto3.Terminate:
			return false
		case *pgproto3.Sync:
			over = true
		case *pgproto3.Query:
			if m.String == "CRASH" {
				return false
			}
			f.run(m.String)
			ran, over = append(ran, m.String), true
		case *pgproto3.Execute:
			ran, failed = append(ran, bound), !f.run(bound)
		case *pgproto3.Bind:
			bound = fmt.Sprintf("%s %s", f.texts[m.PreparedStatement], m.Parameters)
			f.send(&pgproto3.BindComplete{})
		default:
			f.answerAboutStatement(m)
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.requests = append(f.requests, strings.Join(ran, "; "))
	f.send(&pgproto3.ReadyForQuery{TxStatus: f.status})
	return true
}

func (f *fakeServer) answerAboutStatement(message pgproto3.FrontendMessage) {
	switch m := message.(type) {
	case *pgproto3.Parse:
		f.mu.Lock()
		defer f.mu.Unlock()
		f.texts[m.Name], f.prepared = m.Query, append(f.prepared, m.Query)
		f.send(&pgproto3.ParseComplete{})
	case *pgproto3.Close:
		f.send(&pgproto3.CloseComplete{})
	case *pgproto3.Describe:
		if m.ObjectType == 'S' {
			f.send(&pgproto3.ParameterDescription{})
		}
		f.send(&pgproto3.NoData{})
	}
}

// run reports whether the statement has succeeded.
func (f *fakeServer) run(statement string) bool {
	word := strings.ToUpper(strings.Fields(statement)[0])
	f.mu.Lock()
	refused := f.refuses != "" && strings.Contains(statement, f.refuses)
	f.mu.Unlock()
	switch {
	case word == "SLEEP":
		<-f.cancels
		return f.fail("57014")
	case refused:
		return f.fail("42501")
	case word == "BEGIN":
		f.status = 'T'
	case word == "COMMIT", word == "ROLLBACK":
		f.status = 'I'
	case word == "DEMOTE":
		f.send(&pgproto3.ParameterStatus{Name: "in_hot_standby", Value: "on"})
	case strings.Contains(statement, "pg_backend_pid"):
		f.send(&pgproto3.CommandComplete{}, &pgproto3.RowDescription{Fields: make([]pgproto3.FieldDescription, 1)},
			&pgproto3.DataRow{Values: [][]byte{fmt.Append(nil, fakePID)}})
	}
	f.send(&pgproto3.CommandComplete{CommandTag: []byte(word)})
	return true
}

func (f *fakeServer) fail(code string) bool {
	if f.status == 'T' {
		f.status = 'E'
	}
	f.send(&pgproto3.ErrorResponse{Severity: "ERROR", Code: code})
	_ = f.client.Flush() // a server sends an error at once
	return false
}

func (f *fakeServer) refuse(text string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.refuses = text
}

// take returns the requests and the parsed texts since it was last called.
func (f *fakeServer) take() (requests, prepared []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	requests, prepared, f.requests, f.prepared = f.requests, f.prepared, nil, nil
	return requests, prepared
}
