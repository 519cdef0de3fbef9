// Package sqltext reads the first words of a statement. It is not a parser:
// when unsure it gives the answer that makes its callers check.
package sqltext

import "strings"

// Keyword returns the first word of query in upper case, and the text after
// it. It skips space, comments and opening parentheses. It returns "" at a
// MySQL comment that the server executes, and at a comment within a comment.
func Keyword(query string) (word, rest string) {
	word, rest = firstWord(query)
	return strings.ToUpper(word), rest
}

// StartsWith reports whether the first word of query is one of words, in any
// case. It does not allocate.
func StartsWith(query string, words ...string) bool {
	first, _ := firstWord(query)
	for _, word := range words {
		if strings.EqualFold(first, word) {
			return true
		}
	}
	return false
}

// MaybeSeveral reports whether query could hold more than one statement.
func MaybeSeveral(query string) bool {
	return strings.Contains(strings.TrimRight(query, "; \t\r\n"), ";")
}

func firstWord(query string) (word, rest string) {
	for {
		query = strings.TrimLeft(query, " \t\r\n\f(;")
		switch {
		case strings.HasPrefix(query, "/*!"), strings.HasPrefix(query, "/*M!"):
			return "", query
		case strings.HasPrefix(query, "/*"):
			comment, after, _ := strings.Cut(query[2:], "*/")
			if strings.Contains(comment+"*", "/*") {
				return "", query // servers differ on where it ends
			}
			query = after
		case strings.HasPrefix(query, "--"), strings.HasPrefix(query, "#"):
			_, query, _ = strings.Cut(query, "\n")
		default:
			end := 0
			for end < len(query) && isLetter(query[end]) {
				end++
			}
			return query[:end], query[end:]
		}
	}
}

func isLetter(b byte) bool { return 'a' <= b && b <= 'z' || 'A' <= b && b <= 'Z' || b == '_' }
