// Package zone is one zone's data: a master file with the stored updates laid over
// it, or on a secondary the stored copy of a primary's.
package zone

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls/internal/dnssec"
	"github.com/nira/nira/nrls/internal/records"
)

var errNotLoaded = errors.New("the zone has not yet been transferred")

// Zone is safe for concurrent use.
type Zone struct {
	Origin records.Name

	db        *store.DB
	secondary bool
	changed   chan struct{}
	expired   atomic.Bool
	failure   atomic.Pointer[error] // of the last write to disk

	// Readers hold mu. A writer holds the token, even across the write to disk,
	// and takes mu only to publish.
	mu       sync.RWMutex
	table    table
	negative records.List // the SOA record, with the time to live of a denial
	journal  journal
	signer   *dnssec.Signer

	token  chan struct{}
	state  state
	unseen bool // it is new, so no secondary has a copy
	// filed has the master file's records of each name that is stored. A secondary has none.
	filed      map[records.Name]records.List
	hidden     map[records.Name]records.List // of those, the ones that clash with an update
	leases     map[records.Name][]lease
	nextExpiry int64 // no lease ends sooner

	queueMu sync.Mutex
	queue   []*pending
}

// New returns a zone that answers nothing until Load.
func New(origin records.Name, db *store.DB, secondary bool) *Zone {
	return &Zone{Origin: origin, changed: make(chan struct{}, 1), db: db, secondary: secondary, table: newTable(origin), token: make(chan struct{}, 1)}
}

// Changed signals a new serial number.
func (z *Zone) Changed() <-chan struct{} { return z.changed }

// Secondary reports whether the zone is a copy.
func (z *Zone) Secondary() bool { return z.secondary }

func (z *Zone) lock()   { z.token <- struct{}{} }
func (z *Zone) unlock() { <-z.token }

// SOA returns the SOA record, or "" while a secondary has none.
func (z *Zone) SOA() records.Record {
	z.mu.RLock()
	defer z.mu.RUnlock()
	return z.table.soa()
}

// Names counts the names that exist.
func (z *Zone) Names() int {
	z.mu.RLock()
	defer z.mu.RUnlock()
	return len(z.table.nodes)
}

// Failure returns the error of the last write to disk, if that failed.
func (z *Zone) Failure() error {
	if err := z.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// Snapshot returns the SOA record, and every other in no order.
func (z *Zone) Snapshot() (records.Record, []records.Owned) {
	z.mu.RLock()
	defer z.mu.RUnlock()
	all := make([]records.Owned, 0, len(z.table.nodes))
	for name, n := range z.table.nodes {
		if name == z.Origin {
			n.List = withoutSOA(n.List)
		}
		all = append(all, records.Owned{Name: name, List: n.List})
	}
	return z.table.soa(), all
}

func withoutSOA(list records.List) records.List {
	return list.Keep(func(r records.Record) bool { return r.Type() != dns.TypeSOA })
}

// publish changes what readers see. The change is nil if it is too large to note.
func (z *Zone) publish(change *Change, apply func()) {
	before := z.table.soa()
	z.mu.Lock()
	apply()
	soa := z.table.soa()
	if soa != "" {
		z.negative = records.List(records.New(dns.TypeSOA, min(soa.TTL(), soa.Field(records.Minimum)), soa.Data()))
	}
	if soa != before {
		z.journal.add(before, soa, change)
	}
	z.mu.Unlock()
	if soa != before {
		loop.Signal(z.changed)
	}
}
