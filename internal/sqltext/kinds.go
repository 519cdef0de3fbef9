package sqltext

import "strings"

// Begins reports whether query does nothing but begin a transaction.
func Begins(query string) bool {
	first, rest := firstWord(query)
	switch {
	case strings.EqualFold(first, "START"):
		return StartsWith(rest, "TRANSACTION") && !MaybeSeveral(rest)
	case strings.EqualFold(first, "BEGIN"): // which in some dialects also opens a block of code
		return !MaybeSeveral(rest) && StartsWith(rest,
			"", "TRANSACTION", "TRAN", "WORK", "DEFERRED", "IMMEDIATE", "EXCLUSIVE", "ISOLATION", "READ", "DEFERRABLE")
	}
	return false
}

// Reinterprets reports whether query may change what the text of a later
// statement means, which servers fix when they prepare it.
func Reinterprets(query string) bool {
	if StartsWith(query, "SET") && !MaybeSeveral(query) {
		return Mentions(query, "mode", "names", "char", "collation", "path", "role", "schema")
	}
	return MaybeSeveral(query) ||
		StartsWith(query, "", "USE", "ALTER", "CREATE", "DROP", "RENAME", "EXECUTE", "ATTACH", "DETACH", "RESET", "DISCARD")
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
