package pgwire

import (
	"bytes"
	"errors"
	"io"
	"os"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func encode(messages ...pgproto3.Message) (data []byte) {
	for _, m := range messages {
		data, _ = m.Encode(data)
	}
	return data
}

// A slowLink gives a few bytes at a time, and times out between any two reads.
type slowLink struct {
	data    []byte
	step    int
	timeout bool
}

func (l *slowLink) Read(p []byte) (int, error) {
	l.timeout = !l.timeout
	switch {
	case l.timeout:
		return 0, os.ErrDeadlineExceeded
	case len(l.data) == 0:
		return 0, io.EOF
	}
	n := copy(p, l.data[:min(l.step, len(l.data))])
	l.data = l.data[n:]
	return n, nil
}

// However a stream is cut up, the reader finds the same messages as in the whole.
func FuzzFrameReader(f *testing.F) {
	f.Add(encode(&pgproto3.DataRow{Values: [][]byte{make([]byte, 3*bufferSize)}}, &pgproto3.ReadyForQuery{TxStatus: 'I'}), uint16(999))
	f.Add(encode(&pgproto3.ParseComplete{}, &pgproto3.CommandComplete{CommandTag: []byte("BEGIN")}), uint16(0))
	f.Add([]byte("Z\x00\x00\x00\x00Z\x00\x00\x00\x03"), uint16(2))
	f.Add([]byte("D\xff\xff\xff\xffabc"), uint16(4))
	f.Fuzz(func(t *testing.T, stream []byte, step uint16) {
		reader := frameReader{from: &slowLink{data: stream, step: 1 + int(step)}}
		for {
			got, err := reader.next()
			if errors.Is(err, os.ErrDeadlineExceeded) {
				continue
			}
			want, rest := splitMessage(stream)
			require.True(t, bytes.Equal(want, got))
			if want == nil {
				require.ErrorIs(t, err, io.EOF)
				return
			}
			stream = rest
		}
	})
}

func TestAMessageAboveTheLimitIsNotRead(t *testing.T) {
	reader := frameReader{from: bytes.NewReader([]byte("D\x00\x10\x00\x00")), largest: 1000}
	_, err := reader.next()
	require.ErrorIs(t, err, errTooLarge)
}

func TestALargeRowDoesNotKeepItsBuffer(t *testing.T) {
	large, small := encode(&pgproto3.DataRow{Values: [][]byte{make([]byte, 2*keptBuffer)}}), encode(&pgproto3.NoData{})
	reader := frameReader{from: io.MultiReader(bytes.NewReader(large), bytes.NewReader(small))}
	for range 2 {
		_, err := reader.next()
		require.NoError(t, err)
	}
	assert.Less(t, cap(reader.buffer), keptBuffer)
}
