package pgwire

import "encoding/binary"

const headerSize = 5 // a message's type, and its length with the length's own four bytes

// frames follows where the server's messages begin and end.
type frames struct {
	header [headerSize]byte
	filled int // of header
	left   int // of the body
}

func (f *frames) atBoundary() bool { return f.filled == 0 && f.left == 0 }

// next returns how many bytes are sure to belong to the present message.
func (f *frames) next() int {
	if f.left > 0 {
		return f.left
	}
	return headerSize - f.filled
}

func (f *frames) advance(data []byte) {
	for len(data) > 0 {
		n := min(f.next(), len(data))
		if f.left > 0 {
			f.left -= n
		} else if f.filled += copy(f.header[f.filled:], data); f.filled == headerSize {
			f.filled, f.left = 0, bodySize(f.header)
		}
		data = data[n:]
	}
}

func bodySize(header [headerSize]byte) int { return max(int(binary.BigEndian.Uint32(header[1:]))-4, 0) }
