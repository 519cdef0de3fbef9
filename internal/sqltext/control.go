package sqltext

import "bytes"

// A Control is what a statement does to its transaction, if it does nothing else.
type Control uint8

// The controls.
const (
	NoControl    Control = iota
	BeginControl         // BEGIN, START TRANSACTION
	SetupControl         // SET TRANSACTION, which must precede any query
	EndControl           // a plain COMMIT, END, ROLLBACK or ABORT
)

// PostgresControl says what one PostgreSQL statement does to its transaction. It skips space
// and comments exactly as the server does, so a statement that can reach a table is always NoControl.
func PostgresControl(statement []byte) Control {
	first, rest := postgresWord(statement)
	switch {
	case isWord(first, "BEGIN"), isWord(first, "START"):
		return BeginControl
	case isWord(first, "SET"):
		if second, _ := postgresWord(rest); isWord(second, "TRANSACTION") {
			return SetupControl
		}
	case isWord(first, "COMMIT"), isWord(first, "END"), isWord(first, "ROLLBACK"), isWord(first, "ABORT"):
		next, rest := postgresWord(rest)
		if isWord(next, "WORK") || isWord(next, "TRANSACTION") {
			next, rest = postgresWord(rest)
		}
		if len(next)+len(rest) == 0 {
			return EndControl
		}
	}
	return NoControl
}

func isWord(text []byte, word string) bool {
	return len(text) == len(word) && bytes.EqualFold(text, []byte(word))
}

// postgresWord returns the next word, which is empty if something else comes first, and the text after it.
func postgresWord(text []byte) (word, rest []byte) {
	for {
		text = bytes.TrimLeft(text, " \t\r\n\f;")
		switch {
		case bytes.HasPrefix(text, []byte("--")):
			end := bytes.IndexAny(text, "\r\n")
			if end < 0 {
				return nil, nil
			}
			text = text[end:]
		case bytes.HasPrefix(text, []byte("/*")):
			text = afterNestedComment(text)
		default:
			end := 0
			for end < len(text) && isLetter(text[end]) {
				end++
			}
			return text[:end], text[end:]
		}
	}
}

func afterNestedComment(text []byte) []byte {
	for depth := 0; len(text) > 0; {
		switch {
		case bytes.HasPrefix(text, []byte("/*")):
			depth, text = depth+1, text[2:]
		case bytes.HasPrefix(text, []byte("*/")):
			depth, text = depth-1, text[2:]
		default:
			text = text[1:]
		}
		if depth == 0 {
			break
		}
	}
	return text
}
