package fair

import "time"

const (
	// The table has room for 16,384 accounts, and takes 128 KiB.
	memoryBuckets, bucketSize = 4096, 4
	// memoryTick is the precision of its times. 32 bits of them last for 6 years, and then wrap around.
	memoryTick = 50 * time.Millisecond
)

// memory keeps what a closed account had shown, so that a tenant that comes back is not new.
// It holds hashes in a table of fixed size, however many tenants pass.
type memory struct{ buckets [][bucketSize]memo }

// A memo is one closed account. The zero memo is empty.
type memo struct {
	tag        uint32 // its hash, with its count of loans in the lowest bits
	returnedAt uint32 // in ticks
}

const loanBits = 0xf

func tagOf(a *Account) uint32 { return uint32(a.hash>>32) &^ loanBits }
func ticks(at Instant) uint32 { return uint32(at / memoryTick) }

func (m memo) loans() int { return int(m.tag & loanBits) }

func (m memo) age(now Instant) time.Duration {
	return time.Duration(ticks(now)-m.returnedAt) * memoryTick
}

// worth says which memo to overwrite: the lowest. Known tenants outrank the rest, so a job
// that visits a million tenants does not make the pool forget its customers.
func (m memo) worth(now Instant) time.Duration {
	left := rememberFor - m.age(now)
	if m.loans() == 0 || left <= 0 {
		return 0
	}
	if m.loans() >= loansToBeKnown {
		return left + rememberFor
	}
	return left
}

// remember records a, if it has finished a loan.
func (m *memory) remember(a *Account, now Instant) {
	if a.loans == 0 {
		return
	}
	if m.buckets == nil {
		m.buckets = make([][bucketSize]memo, memoryBuckets)
	}
	next := memo{tagOf(a) | uint32(a.loans), ticks(a.returnedAt)}
	bucket := &m.buckets[a.hash%memoryBuckets]
	least := &bucket[0]
	for i := range bucket {
		if bucket[i].worth(now) < least.worth(now) {
			least = &bucket[i]
		}
	}
	if least.worth(now) <= next.worth(now) {
		*least = next
	}
}

// recall moves what is remembered of a back into its account.
func (m *memory) recall(a *Account, now Instant) {
	if m.buckets == nil {
		return
	}
	bucket := &m.buckets[a.hash%memoryBuckets]
	for i, found := range bucket {
		if found.tag&^loanBits != tagOf(a) || found.worth(now) == 0 {
			continue
		}
		bucket[i] = memo{}
		a.loans, a.returnedAt = found.loans(), now-found.age(now)
		return
	}
}
