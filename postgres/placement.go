package postgres

import (
	"context"
	"slices"
	"strings"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/lend"
)

// perTransaction is the Placement.Scope of every tenant whose scope is set in each transaction.
const perTransaction = "per transaction"

// locate asks the user's function where a call runs. The answer goes with the call,
// so that a dial or a switch for it never gets a different one.
func (d *Dialer) locate(ctx context.Context, details connectionpool.Details, migration bool) (lend.Placement, lend.CallScope, error) {
	var s Scope
	switch {
	case d.scope != nil:
		s = d.scope(details)
	case d.transactionScope != nil:
		s = d.transactionScope(ctx, details)
	}
	if err := s.check(); err != nil {
		return lend.Placement{}, nil, err
	}
	if d.transactionScope == nil || migration {
		return lend.Placement{SharedDatabase: s.Database, Scope: s.encode(), Migration: migration && !s.isZero()}, nil, nil
	}
	call, err := s.forTransactions()
	return lend.Placement{SharedDatabase: s.Database, Scope: perTransaction, FreeSwitch: true}, call, err
}

func (s Scope) isZero() bool {
	return s.Database == "" && s.Role == "" && len(s.Schemas)+len(s.Settings) == 0
}

// encode returns a text that is equal for equal scopes, and never empty. It holds the role, the
// schemas, an empty field, and the settings' names and values, each ended by a NUL byte.
// check has made sure that they contain none, and that no schema's name is empty.
func (s Scope) encode() string {
	var nameBuffer [8]string
	names := nameBuffer[:0]
	for name := range s.Settings {
		names = append(names, name)
	}
	slices.Sort(names)

	var textBuffer [128]byte
	text := append(append(textBuffer[:0], s.Role...), 0)
	for _, schema := range s.Schemas {
		text = append(append(text, schema...), 0)
	}
	text = append(text, 0)
	for _, name := range names {
		text = append(append(text, name...), 0)
		text = append(append(text, s.Settings[name]...), 0)
	}
	return string(text)
}

// decodeScope is the reverse of encode.
func decodeScope(text string) scope {
	fields := strings.Split(strings.TrimSuffix(text, "\x00"), "\x00")
	end := 1 + slices.Index(fields[1:], "")
	s := newScope(fields[0], fields[1:end])
	for pair := range slices.Chunk(fields[end+1:], 2) {
		s.settings = append(s.settings, setting{pair[0], pair[1]})
	}
	return s
}
