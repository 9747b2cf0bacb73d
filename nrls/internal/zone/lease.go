package zone

import (
	"bytes"
	"math"
	"time"

	"github.com/nira/nira/nrls/internal/records"
)

// lease is some of a name's records, which go at a time unless they are added again.
type lease struct {
	Ends    int64  `cbor:"1,keyasint"` // in milliseconds of Unix time
	Records []byte `cbor:"2,keyasint"`
}

func (l lease) equal(other lease) bool {
	return l.Ends == other.Ends && bytes.Equal(l.Records, other.Records)
}

// trimLeases returns a copy, with only the records that a function wants.
func trimLeases(leases []lease, wanted func(records.Record) bool) (kept []lease) {
	for _, l := range leases {
		if list := records.List(l.Records).Keep(wanted); list != "" {
			kept = append(kept, lease{l.Ends, []byte(list)})
		}
	}
	return kept
}

// lease gives a record an end, or with 0 takes its end away. The file's records have none.
func (d *draft) lease(name records.Name, r records.Record, ends int64) {
	e := d.get(name)
	e.leases = trimLeases(e.leases, func(old records.Record) bool { return !records.List(r).Has(old) })
	if ends != 0 && !d.zone.filedAt(name).Has(r) {
		if len(e.leases) == 0 || e.leases[len(e.leases)-1].Ends != ends {
			e.leases = append(e.leases, lease{Ends: ends})
		}
		last := &e.leases[len(e.leases)-1]
		last.Records = []byte(records.List(last.Records).With(r))
	}
	d.entries[name] = e
}

func (z *Zone) setLeases(name records.Name, leases []lease) {
	if z.leases[name] = leases; len(leases) == 0 {
		delete(z.leases, name)
	}
	for _, l := range leases {
		z.nextExpiry = min(z.nextExpiry, l.Ends)
	}
}

// Expire removes the records whose leases have ended, and returns their names.
func (z *Zone) Expire(now time.Time) (names []records.Name, err error) {
	z.lock()
	defer z.unlock()
	if now.UnixMilli() < z.nextExpiry || z.secondary {
		return nil, nil
	}
	d, next := z.draft(nil), int64(math.MaxInt64)
	for name, leases := range z.leases {
		for _, l := range leases {
			if l.Ends > now.UnixMilli() {
				next = min(next, l.Ends)
				continue
			}
			// The file may have gained the record since.
			ended := records.List(l.Records)
			d.set(name, d.get(name).list.Without(ended.Without(z.filedAt(name))))
			for r := range ended.All {
				d.lease(name, r, 0)
			}
			names = append(names, name)
		}
	}
	if err := d.commit(z.state); err != nil {
		return nil, err
	}
	z.nextExpiry = next
	return names, nil
}
