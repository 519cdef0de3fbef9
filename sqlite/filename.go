package sqlite

import (
	"fmt"
	"regexp"
	"strings"
)

var (
	allowedName  = regexp.MustCompile(`^[A-Za-z0-9_-]{1,100}$`)
	capital      = regexp.MustCompile(`[A-Z]`)
	windowsNames = regexp.MustCompile(`^(con|prn|aux|nul|com[0-9]|lpt[0-9])$`)
)

// fileName returns the file of a database, as NewDialer describes it. Users'
// data is stored under these names, so they must never change.
func fileName(database string) (string, error) {
	if !allowedName.MatchString(database) {
		return "", fmt.Errorf("database name %q is not allowed: use 1 to 100 ASCII letters, digits, '_' and '-'", database)
	}
	stem := strings.ToLower(capital.ReplaceAllString(database, "+$0"))
	if windowsNames.MatchString(stem) {
		stem += "+"
	}
	return stem + ".db", nil
}
