package dialkit

import (
	"errors"
	"regexp"
	"strings"
	"unicode"
)

// This file deals with connection strings as people paste them.

// Unquote removes what comes with a connection string that was pasted from a
// file or a shell: space around it, a byte-order mark, and a pair of quotes.
func Unquote(text string) string {
	text = strings.TrimLeftFunc(text, func(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' })
	if trimmed := strings.TrimSpace(text); !strings.HasSuffix(trimmed, `\`) { // which escapes the space after it
		text = trimmed
	}
	if n := len(text); n > 1 && text[0] == text[n-1] && strings.ContainsAny(text[:1], "\"'`") {
		return strings.TrimSpace(text[1 : n-1])
	}
	return text
}

// ErrBadURL quotes nothing, since any part of a URL that is malformed may be its password.
var ErrBadURL = errors.New("it is not a valid URL: in a name or a password, write @ / ? # & = and % as %40 %2F %3F %23 %26 %3D and %25")

var loginKey = regexp.MustCompile(`(?i)^(user|user_?name|user_?id|uid|password|passwd|pass|pwd)$`)

// IsLoginKey reports whether some client takes a parameter of that name for the user or the password.
func IsLoginKey(name string) bool { return loginKey.MatchString(name) }

// HasStrayAt reports whether a URL has an @ behind its host. That is the sign of a password
// with a / or a ? in it, whose parts would be taken for the host, the database or a parameter.
func HasStrayAt(url string) bool {
	_, rest, _ := strings.Cut(url, "://")
	rest, query, _ := strings.Cut(rest, "?")
	_, path, hasPath := strings.Cut(rest, "/")
	for param := range strings.SplitSeq(query, "&") {
		name, _, _ := strings.Cut(param, "=")
		_, behind, hasAt := strings.Cut(param, "@")
		if hasAt && !IsLoginKey(name) && (!hasPath || strings.Contains(name, "@") || strings.Contains(behind, "/")) {
			return true
		}
	}
	return strings.Contains(path, "@")
}
