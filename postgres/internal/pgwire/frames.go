package pgwire

import (
	"encoding/binary"
	"io"
	"slices"
)

// headerSize is a message's type, and its length. The length counts its own four bytes.
const headerSize = 5

// The types of the client's messages.
const (
	query     = 'Q'
	parse     = 'P'
	bind      = 'B'
	describe  = 'D'
	execute   = 'E'
	closeName = 'C'
	syncKind  = 'S'
	flush     = 'H'
	copyData  = 'd'
	copyDone  = 'c'
	copyFail  = 'f'
	terminate = 'X'
)

// The types of the server's messages.
const (
	parseComplete        = '1'
	bindComplete         = '2'
	closeComplete        = '3'
	parameterDescription = 't'
	rowDescription       = 'T'
	dataRow              = 'D'
	notice               = 'N'
	noData               = 'n'
	commandComplete      = 'C'
	emptyQuery           = 'I'
	portalSuspended      = 's'
	errorResponse        = 'E'
	readyForQuery        = 'Z'
	parameterStatus      = 'S'
	notification         = 'A'
)

// A message is one whole message of the protocol, with its header.
type message []byte

func (m message) kind() byte   { return m[0] }
func (m message) body() []byte { return m[headerSize:] }

// splitMessage returns the first message in data and what follows it. It returns nil and data
// if that message is not whole.
func splitMessage(data []byte) (first message, rest []byte) {
	if len(data) < headerSize || uint64(len(data)) < messageSize(data) {
		return nil, data
	}
	size := messageSize(data)
	return data[:size:size], data[size:]
}

func messageSize(header []byte) uint64 {
	return max(1+uint64(binary.BigEndian.Uint32(header[1:])), headerSize)
}

// A frameReader's buffer starts at bufferSize. One that a large row has grown beyond keptBuffer is dropped.
const bufferSize, keptBuffer = 8 << 10, 256 << 10

// A frameReader cuts a stream into messages. An error loses nothing that has been read, so
// the stream can be taken up again after a timeout in the middle of a message.
type frameReader struct {
	from    io.Reader
	largest uint64 // the most bytes for a message, or 0 for no limit
	buffer  []byte
	unread  []byte // the end of buffer
}

// buffered returns the next message if it has arrived, or nil.
func (f *frameReader) buffered() (m message) {
	m, f.unread = splitMessage(f.unread)
	return m
}

// next waits for the next message. Those that were returned before are then no longer valid.
func (f *frameReader) next() (message, error) {
	for {
		if m := f.buffered(); m != nil {
			return m, nil
		}
		if len(f.unread) >= headerSize && f.largest > 0 && messageSize(f.unread) > f.largest {
			return nil, errTooLarge
		}
		if err := f.fill(); err != nil {
			return nil, err
		}
	}
}

func (f *frameReader) shrink() {
	if len(f.unread) == 0 && cap(f.buffer) > keptBuffer {
		f.buffer, f.unread = nil, nil
	}
}

// fill reads once. An error that comes with data is left for the next read.
func (f *frameReader) fill() error {
	f.shrink()
	if len(f.unread) < len(f.buffer) {
		f.buffer = append(f.buffer[:0], f.unread...)
	}
	if len(f.buffer) == cap(f.buffer) {
		f.buffer = slices.Grow(f.buffer, max(len(f.buffer), bufferSize))
	}
	n, err := f.from.Read(f.buffer[len(f.buffer):cap(f.buffer)])
	f.buffer = f.buffer[:len(f.buffer)+n]
	f.unread = f.buffer
	if n > 0 {
		return nil
	}
	return err
}
