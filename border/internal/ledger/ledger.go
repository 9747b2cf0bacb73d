// Package ledger adds the forwarder's meters up, for each customer and each chain.
// It stores each meter's last reading beside the total, so a packet is counted once
// however the daemon ends. Only a reboot loses any: those since the last Save.
package ledger

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/store"
)

const bucket = "counters"

// Account is a customer, and one of our chains as text.
type Account struct {
	Customer addressing.Domain
	Chain    string
}

func (a Account) key() string {
	return string(addressing.Domain(a.Chain + " " + string(a.Customer)).Fold())
}

type record struct {
	api.Counter
	// Seen has the last readings of the kernel's meter and of XDP's.
	Seen  [2]backend.Traffic `json:"seen"`
	dirty bool
}

// Ledger is safe for concurrent use.
type Ledger struct {
	db   *store.DB
	read func([]netip.Prefix) (map[backend.Meter]backend.Traffic, error)

	mu      sync.Mutex
	records map[string]*record
}

// Open reads the meters at once, to learn which have gone with a reboot.
func Open(db *store.DB, read func([]netip.Prefix) (map[backend.Meter]backend.Traffic, error)) (*Ledger, error) {
	records, err := store.Load[*record](db, bucket)
	if err != nil {
		return nil, err
	}
	l := &Ledger{db: db, read: read, records: records}
	return l, l.Save()
}

// Assign says whose each prefix is. Call it before the tables change, since a meter goes with its prefix.
func (l *Ledger) Assign(owners map[netip.Prefix]Account, now time.Time) (err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var ended []*record
	for _, r := range l.records {
		if owner := owners[r.Prefix]; r.Prefix.IsValid() && (!owner.Customer.Is(r.Customer) || owner.Chain != r.Chain) {
			ended = append(ended, r)
		}
	}
	if len(ended) > 0 {
		err = l.update()
		for _, r := range ended {
			r.Prefix, r.Seen, r.dirty = netip.Prefix{}, [2]backend.Traffic{}, true
		}
	}
	changed := len(ended) > 0
	for prefix, owner := range owners {
		key := owner.key()
		if l.records[key] == nil {
			l.records[key] = &record{Counter: api.Counter{Since: now.UTC().Truncate(time.Second)}}
		}
		if r := l.records[key]; r.Prefix != prefix {
			r.Customer, r.Chain, r.Prefix, r.dirty, changed = owner.Customer, owner.Chain, prefix, true, true
		}
	}
	if changed {
		return cmp.Or(err, l.save())
	}
	return nil
}

func (l *Ledger) update() error {
	var prefixes []netip.Prefix
	for _, r := range l.records {
		if r.Prefix.IsValid() {
			prefixes = append(prefixes, r.Prefix)
		}
	}
	meters, err := l.read(prefixes)
	if err != nil {
		return err
	}
	for _, r := range l.records {
		for i, seen := range r.Seen {
			now := meters[backend.Meter{Prefix: r.Prefix, XDP: i == 1}]
			if r.Seen[i], r.dirty = now, r.dirty || now != seen; now.Sent.Packets < seen.Sent.Packets || now.Received.Packets < seen.Received.Packets {
				seen = backend.Traffic{} // the meter is a new one
			}
			r.SentPackets += now.Sent.Packets - seen.Sent.Packets
			r.SentBytes += now.Sent.Bytes - min(seen.Sent.Bytes, now.Sent.Bytes)
			r.ReceivedPackets += now.Received.Packets - seen.Received.Packets
			r.ReceivedBytes += now.Received.Bytes - min(seen.Received.Bytes, now.Received.Bytes)
		}
	}
	return nil
}

func (l *Ledger) save() error {
	var changes []store.Change
	for key, r := range l.records {
		if r.dirty {
			changes = append(changes, store.Put(bucket, key, r))
		}
	}
	if len(changes) == 0 {
		return nil
	} else if err := l.db.Write(changes...); err != nil {
		return err
	}
	for _, r := range l.records {
		r.dirty = false
	}
	return nil
}

// Save reads the meters, and stores what has changed.
func (l *Ledger) Save() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return cmp.Or(l.update(), l.save())
}

// Counters reads the meters, and lists every account that there has been.
func (l *Ledger) Counters() ([]api.Counter, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	err, list := l.update(), []api.Counter{}
	for _, r := range l.records {
		list = append(list, r.Counter)
	}
	slices.SortFunc(list, func(a, b api.Counter) int {
		return cmp.Or(cmp.Compare(a.Customer, b.Customer), cmp.Compare(a.Chain, b.Chain))
	})
	return list, err
}
