package mysql

// This file alone relies on the driver's insides. It has no call for COM_RESET_CONNECTION, and its dial
// function lies under TLS, so the commands of a switch are written to its private socket.

import (
	"bufio"
	"context"
	"database/sql/driver"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"reflect"
	"time"

	"github.com/go-sql-driver/mysql"
)

// A command is a request that the server answers with one packet.
type command struct {
	code byte
	text string
}

const comInitDB, comQuery, comResetConnection = 0x02, 0x03, 0x1f

// A socket is the driver's. Use it only while the driver has no call or rows under way.
type socket struct {
	conn   net.Conn
	in     *bufio.Reader
	status reflect.Value // the server's flags, as the driver last saw them
}

// socketOf fails unless the driver's fields are as in the versions that this was written for.
func socketOf(raw driver.Conn) (*socket, error) {
	fields := reflect.Indirect(reflect.ValueOf(raw))
	if fields.Kind() != reflect.Struct || !fields.CanAddr() {
		return nil, errUnknownDriver
	}
	conn, status, compress := fields.FieldByName("netConn"), fields.FieldByName("status"), fields.FieldByName("compress")
	switch {
	case !conn.IsValid() || conn.Type() != reflect.TypeFor[net.Conn]() || status.Kind() != reflect.Uint16 || compress.Kind() != reflect.Bool:
		return nil, errUnknownDriver
	case compress.Bool():
		return nil, errors.New("the connection is compressed")
	}
	s := &socket{conn: *(*net.Conn)(conn.Addr().UnsafePointer()), status: status}
	s.in = bufio.NewReader(s.conn)
	return s, nil
}

var (
	errUnknownDriver = errors.New("this version of the pool does not know this version of go-sql-driver/mysql")
	errBadAnswer     = errors.New("the server's answer is not one that the pool knows")
)

// send sends commands in one write, and returns the server's error for each, or nil. After an error of its own the
// connection is of no more use. misleads says that the driver now has a wrong idea of how the server reads backslashes.
func (s *socket) send(ctx context.Context, commands []command) (refusals []error, misleads bool, err error) {
	var request []byte
	for _, c := range commands {
		request = append(append(binary.LittleEndian.AppendUint32(request, uint32(1+len(c.text))), c.code), c.text...)
	}
	_ = s.conn.SetDeadline(time.Time{}) // the driver leaves that of its last call
	stop := context.AfterFunc(ctx, func() { _ = s.conn.SetDeadline(time.Now()) })
	_, err = s.conn.Write(request)
	refusals = make([]error, len(commands))
	var status uint16
	for i := 0; i < len(commands) && err == nil; i++ {
		refusals[i], err = s.receive(&status)
	}
	if !stop() {
		return nil, false, ctx.Err()
	} else if err == nil && s.in.Buffered() > 0 {
		err = errBadAnswer
	}
	const noBackslashEscapes = 0x200
	return refusals, (status^uint16(s.status.Uint()))&noBackslashEscapes != 0, err
}

// receive reads one answer. If that is no refusal, it sets status to the server's flags.
func (s *socket) receive(status *uint16) (refusal, err error) {
	var header [4]byte
	if _, err := io.ReadFull(s.in, header[:]); err != nil {
		return nil, err
	}
	packet := make([]byte, binary.LittleEndian.Uint32(header[:])&0xffffff)
	if _, err := io.ReadFull(s.in, packet); err != nil {
		return nil, err
	}
	const oneByteCount = 0xfb // a count below it takes one byte
	switch {
	case len(packet) >= 9 && packet[0] == 0xff && packet[3] == '#':
		return &mysql.MySQLError{Number: binary.LittleEndian.Uint16(packet[1:]), SQLState: [5]byte(packet[4:9]), Message: string(packet[9:])}, nil
	case len(packet) >= 5 && packet[0] == 0 && packet[1] < oneByteCount && packet[2] < oneByteCount: // two counts, and the flags
		*status = binary.LittleEndian.Uint16(packet[3:])
		return nil, nil
	}
	return nil, errBadAnswer
}
