// Package pgxcompat holds what the pool assumes about pgx beyond its documentation. Each
// assumption has a test, and says what happens if a later pgx breaks it. None can give a wrong row.
//
// Two more are about what pgx sends and takes. Package pgwire relies on them, and they are tested here too:
//
//   - Each write is a whole request. The wire refuses one that is not.
//   - Only a batch in the exec query mode is written past the frontend. While a session has a
//     scope, the wire refuses any other write that it did not see.
//
// Package postgres relies on one more: Scan reads the slice that RawValues returns. If it no longer does, bytes that
// were scanned without a copy, as into pgtype.DriverBytes, may change when their rows are read ahead.
package pgxcompat

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// Ended is a context with which pgx does only what needs no server.
var Ended = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// IsCached reports whether pgx has made up the name for a statement in its cache.
// If it no longer knows them, statements are prepared again after each change of scope.
func IsCached[T string | []byte](name T) bool { return hasDigest(name, "stmtcache_") }

// IsMadeUp reports whether pgx has made up the name, so that no user runs a statement by it.
func IsMadeUp(name string) bool { return IsCached(name) || hasDigest(name, "stmt_") }

func hasDigest[T string | []byte](name T, prefix string) bool {
	const digestLength = 48
	return len(name) == len(prefix)+digestLength && string(name[:len(prefix)]) == prefix
}

// CannotEncode reports whether pgx has refused to put an argument in its parameter's type.
// If it no longer knows that error, a migration costs one error for each statement, as on plain pgx.
func CannotEncode(err error) bool { return isOwnError(err, "encode") }

// LacksType reports whether pgx has met a type that has not been registered.
func LacksType(err error) bool { return isOwnError(err, "unknown type (OID") }

func isOwnError(err error, words string) bool {
	_, fromServer := errors.AsType[*pgconn.PgError](err)
	return !fromServer && strings.Contains(err.Error(), words)
}

// LastCalls are the structs that pgx reuses for each kind of call. Each keeps its last call's
// context, and with it the values of a request that has ended. If pgx stops reusing them, Forget has no effect.
type LastCalls struct {
	single   *pgconn.ResultReader
	multiple *pgconn.MultiResultReader
	pipeline *pgconn.Pipeline
}

// FindLastCalls sends nothing.
func FindLastCalls(pg *pgconn.PgConn) LastCalls {
	return LastCalls{pg.ExecParams(Ended, "", nil, nil, nil, nil), pg.Exec(Ended, ""), pg.StartPipeline(Ended)}
}

// Forget must be called only while no call is under way.
func (l LastCalls) Forget() {
	*l.single, *l.multiple, *l.pipeline = pgconn.ResultReader{}, pgconn.MultiResultReader{}, pgconn.Pipeline{}
}

// CopyForScanning returns a map that scans columns as m does, and that can be used while m's connection serves
// somebody else. It returns nil if there is none: pgx's own copy lacks the types that RegisterDefaultPgType
// has named, which matter for a column of an unknown type. If pgx moves them, no such column is read ahead.
func CopyForScanning(m *pgtype.Map, columns []pgconn.FieldDescription) *pgtype.Map {
	defaults := reflect.ValueOf(m).Elem().FieldByName("reflectTypeToName")
	for _, column := range columns {
		if _, known := m.TypeForOID(column.DataTypeOID); !known && (defaults.Kind() != reflect.Map || defaults.Len() > 0) {
			return nil
		}
	}
	copied := m.Copy()
	copied.TryWrapScanPlanFuncs = slices.Clone(m.TryWrapScanPlanFuncs)
	return copied
}
