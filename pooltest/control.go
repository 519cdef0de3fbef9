package pooltest

import (
	"errors"
	"slices"

	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// A control is a statement that begins or ends a transaction. It must not reach the server, where it would end the sandbox.
type control struct {
	ends, commits bool
	begins        bool // after it has ended one, as with AND CHAIN
}

var errControlInScript = errors.New("pooltest: send BEGIN, COMMIT and ROLLBACK as statements of their own, or they would end the sandbox")

// readControl returns the zero control for any other statement.
func readControl(query string) (c control, err error) {
	var words [4]string
	for i, rest := 0, query; i < len(words); i++ {
		words[i], rest = sqltext.Keyword(rest)
	}
	chains := slices.Contains(words[1:], "CHAIN") && !slices.Contains(words[1:], "NO")
	switch first := words[0]; {
	case first == "BEGIN" && words[1] != "NOT", first == "START" && words[1] == "TRANSACTION":
		c = control{begins: true}
	case first == "COMMIT", first == "END":
		c = control{ends: true, commits: true, begins: chains}
	case first == "ROLLBACK" && !slices.Contains(words[1:], "TO"), first == "ABORT":
		c = control{ends: true, begins: chains}
	default:
		return control{}, nil
	}
	if sqltext.MaybeSeveral(query) {
		return c, errControlInScript
	}
	return c, nil
}
