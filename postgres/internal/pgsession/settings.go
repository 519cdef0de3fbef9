package pgsession

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
)

// This file reads and writes settings in the server's syntax, for txScope.

// localSteps returns the statements that set pairs for the transaction. Only SET can do that without taking the transaction's
// snapshot, and it has no parameters. So every character but a letter or a digit is sent as its number, and none can be syntax.
func localSteps(pairs []string) (steps []pgwire.Step) {
	for pair := range slices.Chunk(pairs, 2) {
		name, values := pair[0], []string{pair[1]}
		if slices.Contains(listsOfNames, strings.ToLower(name)) {
			values = splitNames(pair[1])
		}
		for i, value := range values {
			values[i] = "E'" + escape(value, `\U%08X`) + "'"
		}
		if pair[1] == pgwire.Null {
			values = []string{"DEFAULT"}
		}
		sql := `SET LOCAL U&"` + escape(name, `\+%06X`) + `" TO ` + strings.Join(values, ", ")
		steps = append(steps, pgwire.Step{SQL: sql, Kind: pgwire.Scoping})
	}
	return steps
}

// listsOfNames are the settings for which SET takes each name as a value of its own.
var listsOfNames = []string{"search_path", "temp_tablespaces", "local_preload_libraries", "session_preload_libraries"}

func escape(text, format string) string {
	var escaped []byte
	for _, r := range text {
		if r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r)) {
			escaped = append(escaped, byte(r))
		} else {
			escaped = fmt.Appendf(escaped, format, r)
		}
	}
	return string(escaped)
}

var listedName = regexp.MustCompile(`"((?:[^"]|"")*)"|[^\s,"]+`)

// splitNames returns at least one name.
func splitNames(list string) (names []string) {
	for _, match := range listedName.FindAllStringSubmatch(list, -1) {
		if match[0][0] == '"' {
			names = append(names, strings.ReplaceAll(match[1], `""`, `"`))
		} else {
			names = append(names, strings.ToLower(match[0]))
		}
	}
	if names == nil {
		return []string{""}
	}
	return names
}

var (
	commandOption = regexp.MustCompile(`(?:-c\s*|--)([\w.-]+)=((?:\\.|[^\s\\])*)`)
	backslashed   = regexp.MustCompile(`\\(.)`)
)

// startupSettings returns the settings of a connection string, with those in its options first.
func startupSettings(params map[string]string) (settings []setting) {
	for _, match := range commandOption.FindAllStringSubmatch(params["options"], -1) {
		settings = append(settings, setting{strings.ReplaceAll(match[1], "-", "_"), backslashed.ReplaceAllString(match[2], "$1")})
	}
	for _, name := range slices.Sorted(maps.Keys(params)) {
		if name != "options" {
			settings = append(settings, setting{name, params[name]})
		}
	}
	return settings
}
