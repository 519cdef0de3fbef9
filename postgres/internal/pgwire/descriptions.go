package pgwire

import (
	"bytes"
	"crypto/sha256"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A description is what the server has said of a statement's types. It is never changed.
type description struct {
	parameters, columns message
	learnedAt           time.Time
}

// hasColumns reports whether m describes the same columns, in any format.
func (d *description) hasColumns(m message) bool {
	var known, given pgproto3.RowDescription
	return m.kind() == rowDescription && known.Decode(d.columns.body()) == nil && given.Decode(m.body()) == nil &&
		slices.EqualFunc(known.Fields, given.Fields, func(a, b pgproto3.FieldDescription) bool {
			return bytes.Equal(a.Name, b.Name) && a.DataTypeOID == b.DataTypeOID && a.TypeModifier == b.TypeModifier
		})
}

func (d *description) usesType(match func(oid uint32) bool) bool {
	if d.columns == nil {
		return false
	}
	var parameters pgproto3.ParameterDescription
	var columns pgproto3.RowDescription
	_, _ = parameters.Decode(d.parameters.body()), columns.Decode(d.columns.body()) // either may have none
	return slices.ContainsFunc(parameters.ParameterOIDs, match) ||
		slices.ContainsFunc(columns.Fields, func(f pgproto3.FieldDescription) bool { return match(f.DataTypeOID) })
}

// descriptionBytes bounds each half of a Descriptions, and entryBytes is what an entry takes beside its messages.
const descriptionBytes, entryBytes = 4 << 20, 160

// Descriptions holds the types that a dialer's sessions have been told most recently, so that a session
// that lacks a statement can prepare and run it in one round trip. It is safe for concurrent use.
type Descriptions struct {
	mu           sync.Mutex
	newer, older map[[sha256.Size]byte]description
	size         int // of newer
}

func digest(place string, st *statement) [sha256.Size]byte {
	return sha256.Sum256([]byte(place + "\x00" + st.scope + "\x00" + st.text))
}

func (d *Descriptions) put(place string, st *statement) {
	if d == nil {
		return
	}
	id := digest(place, st)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.newer == nil || d.size > descriptionBytes {
		d.newer, d.older, d.size = make(map[[sha256.Size]byte]description), d.newer, 0
	}
	d.newer[id] = st.description
	d.size += entryBytes + len(st.parameters) + len(st.columns)
}

// get returns the zero description if it has none.
func (d *Descriptions) get(place string, st *statement) description {
	if d == nil {
		return description{}
	}
	id := digest(place, st)
	d.mu.Lock()
	defer d.mu.Unlock()
	if known, ok := d.newer[id]; ok {
		return known
	}
	return d.older[id]
}
