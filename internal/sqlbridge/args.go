package sqlbridge

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"unicode"
	"unicode/utf8"

	"github.com/connectionpool/connectionpool/internal/drivercall"
)

// arguments are a caller's values, not yet converted, in one of the two shapes
// that they arrive in. Errors about them read as database/sql's do.
type arguments struct {
	plain []any               // straight from the caller
	named []driver.NamedValue // through a front
}

func (a arguments) at(i int) (driver.NamedValue, error) {
	if a.plain == nil {
		return a.named[i], nil
	}
	arg, ok := a.plain[i].(sql.NamedArg)
	if !ok {
		return driver.NamedValue{Value: a.plain[i]}, nil
	}
	if first, _ := utf8.DecodeRuneInString(arg.Name); arg.Name != "" && !unicode.IsLetter(first) {
		return driver.NamedValue{}, fmt.Errorf("name %q does not begin with a letter", arg.Name)
	}
	return driver.NamedValue{Name: arg.Name, Value: arg.Value}, nil
}

// convert returns the arguments as conn, or stmt if it is not nil, wants them.
func (a arguments) convert(conn driver.Conn, stmt driver.Stmt) ([]driver.NamedValue, error) {
	given := len(a.plain) + len(a.named)
	values := make([]driver.NamedValue, 0, given)
	for i := range given {
		arg, err := a.at(i)
		if err != nil {
			return nil, err
		}
		arg.Ordinal = len(values) + 1
		values = append(values, arg)

		switch err := drivercall.ConvertValue(conn, stmt, &values[len(values)-1]); {
		case err == nil:
		case errors.Is(err, driver.ErrRemoveArgument):
			values = values[:len(values)-1]
		default:
			which := fmt.Sprintf("$%d", arg.Ordinal)
			if arg.Name != "" {
				which = fmt.Sprintf("with name %q", arg.Name)
			}
			return nil, fmt.Errorf("sql: converting argument %s type: %w", which, err)
		}
	}
	if stmt != nil {
		if want := stmt.NumInput(); want >= 0 && want != len(values) {
			return nil, fmt.Errorf("sql: expected %d arguments, got %d", want, len(values))
		}
	}
	return values, nil
}

// haveOutputs reports whether the driver may write to one of the arguments, or talk to the caller through it, while
// the rows are read. That is what sql.Out is for, and what an argument that the driver has removed may be for.
func (a arguments) haveOutputs(converted []driver.NamedValue) bool {
	return len(converted) < len(a.plain)+len(a.named) || slices.ContainsFunc(a.named, func(arg driver.NamedValue) bool {
		_, isOut := arg.Value.(sql.Out)
		return isOut
	})
}
