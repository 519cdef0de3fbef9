package fair

import "time"

const (
	memorySize = 1 << 14
	memorySpan = 5 * time.Second
)

// A Memory recognizes a tenant or group that comes back soon after its account
// was dropped, and so is no stranger. It keeps only hashes, in a table of fixed
// size, where a newer one may push out an older.
type Memory struct{ table []memo }

type memo struct{ tag, until uint32 }

func seconds(at Instant) uint32 { return uint32(at / time.Second) }

// Note records that the account with this hash has been dropped.
func (m *Memory) Note(hash uint64, now Instant) {
	if m.table == nil {
		m.table = make([]memo, memorySize)
	}
	m.table[hash%memorySize] = memo{uint32(hash >> 32), seconds(now + memorySpan)}
}

// Recall reports whether hash was noted lately, and forgets it.
func (m *Memory) Recall(hash uint64, now Instant) bool {
	if m.table == nil || m.table[hash%memorySize].tag != uint32(hash>>32) {
		return false
	}
	until := m.table[hash%memorySize].until
	m.table[hash%memorySize] = memo{}
	return seconds(now) < until
}
