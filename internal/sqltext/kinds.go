package sqltext

import (
	"slices"
	"strings"
)

// Begins reports whether query does nothing but begin a transaction, because it has no word that could do more.
func Begins(query string) bool {
	word, rest := firstWord(query)
	if !strings.EqualFold(word, "BEGIN") && (!strings.EqualFold(word, "START") || !StartsWith(rest, "TRANSACTION")) {
		return false
	}
	for word != "" {
		word, rest = firstWord(strings.TrimPrefix(rest, ","))
		if word != "" && !slices.Contains(beginWords, strings.ToUpper(word)) {
			return false
		}
	}
	return rest == ""
}

var beginWords = strings.Fields(`TRANSACTION TRAN WORK DEFERRED IMMEDIATE EXCLUSIVE ISOLATION LEVEL READ ONLY WRITE
	COMMITTED UNCOMMITTED REPEATABLE SERIALIZABLE NOT DEFERRABLE WITH CONSISTENT SNAPSHOT`)

// Reinterprets reports whether query may change what the text of a later statement means, which servers fix when they
// prepare it. Any SET may, except that of one user variable.
func Reinterprets(query string) bool {
	if first, rest := firstWord(query); strings.EqualFold(first, "SET") {
		rest = strings.TrimSpace(rest)
		return !strings.HasPrefix(rest, "@") || strings.HasPrefix(rest, "@@") || strings.Contains(rest, ",") || MaybeSeveral(rest)
	}
	return MaybeSeveral(query) ||
		StartsWith(query, "", "USE", "ALTER", "CREATE", "DROP", "RENAME", "EXECUTE", "CALL", "DO", "PRAGMA", "ATTACH", "DETACH", "RESET", "DISCARD")
}

// Mentions looks for any of words, which are in lower case, without allocating.
func Mentions(query string, words ...string) bool {
	for _, word := range words {
		for i := 0; i+len(word) <= len(query); i++ {
			if query[i]|0x20 == word[0] && strings.EqualFold(query[i:i+len(word)], word) {
				return true
			}
		}
	}
	return false
}
