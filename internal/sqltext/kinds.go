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
		return mentions(query, "mode", "names", "char", "collation", "path", "role", "schema")
	}
	return MaybeSeveral(query) ||
		StartsWith(query, "", "USE", "ALTER", "CREATE", "DROP", "RENAME", "EXECUTE", "ATTACH", "DETACH", "RESET", "DISCARD")
}

// MayChangeSettings reports whether query may change a PostgreSQL session's settings or role.
func MayChangeSettings(query string) bool {
	return StartsWith(query, "SET", "RESET", "DISCARD", "DO", "CALL", "EXECUTE") || MaybeSeveral(query) || mentions(query, "set_config")
}

// guards are the session settings that migrations turn off while they rebuild tables.
var guards = []string{
	"foreign_keys", "legacy_alter_table", "recursive_triggers", "ignore_check_constraints", // SQLite
	"foreign_key_checks", "unique_checks", // MySQL
	"session_replication_role", // PostgreSQL
}

// Guard returns the name of the setting, if query sets one that turns
// constraints or triggers on or off for the session. Otherwise it returns "".
func Guard(query string) string {
	verb, rest := firstWord(query)
	if !strings.EqualFold(verb, "PRAGMA") && !strings.EqualFold(verb, "SET") && !strings.EqualFold(verb, "RESET") {
		return ""
	}
	name, rest := firstWord(strings.TrimLeft(rest, " \t\r\n@"))
	if strings.EqualFold(name, "SESSION") || strings.EqualFold(name, "main") {
		name, rest = firstWord(strings.TrimPrefix(rest, "."))
	}
	asks := strings.EqualFold(verb, "PRAGMA") && !strings.ContainsAny(rest, "=(")
	for _, guard := range guards {
		if strings.EqualFold(name, guard) && !asks && !MaybeSeveral(rest) && !strings.ContainsAny(rest, ",@?") {
			return guard
		}
	}
	return ""
}

// mentions looks for any of words, which are in lower case, without allocating.
func mentions(query string, words ...string) bool {
	for _, word := range words {
		for i := 0; i+len(word) <= len(query); i++ {
			if query[i]|0x20 == word[0] && strings.EqualFold(query[i:i+len(word)], word) {
				return true
			}
		}
	}
	return false
}
