package zone

import (
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/records"
)

// This file is a secondary's zone, which follows a primary's transfers.

// Transfer takes the records of an AXFR or an IXFR, in order.
type Transfer struct {
	zone  *Zone
	first records.Record // the new SOA
	count int
	ended bool
	// An IXFR is steps, each of which removes records and then adds some. An AXFR is whole.
	steps []*Change
	whole *builder
	size  int
}

// Transfer starts one.
func (z *Zone) Transfer() *Transfer { return &Transfer{zone: z} }

// Add takes the next record.
func (t *Transfer) Add(rr dns.RR) error {
	name, r, err := records.From(rr)
	if t.count, t.size = t.count+1, t.size+len(r); err != nil {
		return fmt.Errorf("%s: %w", rr.Header().Name, err)
	}
	soa := r.Type() == dns.TypeSOA
	switch {
	case !name.In(t.zone.Origin) || soa && name != t.zone.Origin || t.ended || t.count == 1 && !soa:
		return fmt.Errorf("the %s record of %s is out of place", dns.Type(r.Type()), name)
	case t.size > maxZone:
		return fmt.Errorf("it has more than %d MiB of records, which is the limit", maxZone>>20)
	case t.count == 1:
		t.first = r
		return nil
	case t.count == 2 && (!soa || r == t.first):
		t.whole = &builder{table: newTable(t.zone.Origin)}
	}
	if t.whole != nil {
		t.ended = r == t.first
		return t.whole.add(name, r)
	}
	t.step(name, r)
	return nil
}

func (t *Transfer) step(name records.Name, r records.Record) {
	var last *Change
	if len(t.steps) > 0 {
		last = t.steps[len(t.steps)-1]
	}
	switch owned := (records.Owned{Name: name, List: records.List(r)}); {
	case r.Type() != dns.TypeSOA && last.To == "":
		last.Removed = append(last.Removed, owned)
	case r.Type() != dns.TypeSOA:
		last.Added = append(last.Added, owned)
	case last != nil && last.To == "":
		last.To = r
	case last != nil && last.To == t.first && r == t.first:
		t.ended = true
	default:
		t.steps = append(t.steps, &Change{From: r})
	}
}

// Commit stores all of a transfer, or none of it.
func (t *Transfer) Commit(now time.Time) error {
	z := t.zone
	z.lock()
	defer z.unlock()
	d := z.draft(nil)
	if !t.ended {
		return errors.New("it is cut short")
	} else if t.whole != nil {
		t.whole.flush()
		for name, list := range z.table.differences(t.whole.table) {
			d.entries[name] = entry{list: list}
		}
	}
	for _, step := range t.steps {
		if err := d.apply(step); err != nil {
			return err
		}
	}
	return d.commit(state{Refreshed: now})
}

func (d *draft) apply(step *Change) error {
	origin := d.zone.Origin
	soa := d.get(origin).list.Set(dns.TypeSOA)
	if soa == "" || soa.First().Field(records.Serial) != step.From.Field(records.Serial) {
		return errors.New("its changes start from another serial number than ours")
	}
	for _, removed := range step.Removed {
		list := d.get(removed.Name).list
		if !list.Has(removed.List.First()) {
			return fmt.Errorf("it removes a record of %s that we lack", removed.Name)
		}
		d.set(removed.Name, list.Without(removed.List))
	}
	d.set(origin, d.get(origin).list.Without(soa).With(step.To))
	for _, added := range step.Added {
		list := d.get(added.Name).list
		if list.Clashing(added.List.First()) != "" || len(list)+len(added.List) > maxName {
			return fmt.Errorf("it adds a record that %s cannot have", added.Name)
		}
		d.set(added.Name, list.With(added.List.First()))
	}
	return nil
}

// Confirm notes that a primary has nothing newer.
func (z *Zone) Confirm(now time.Time) error {
	z.lock()
	defer z.unlock()
	return z.draft(nil).commit(state{Refreshed: now})
}

// CheckAge stops the answers of a copy that is older than its SOA record allows,
// or starts them again. It returns when the copy expires.
func (z *Zone) CheckAge(now time.Time) (expiry time.Time) {
	z.lock()
	defer z.unlock()
	if soa := z.table.soa(); soa != "" {
		expiry = z.state.Refreshed.Add(time.Duration(soa.Field(records.Expire)) * time.Second)
	}
	z.expired.Store(!now.Before(expiry))
	return expiry
}

// Serving reports whether the zone answers.
func (z *Zone) Serving() bool { return z.SOA() != "" && !z.expired.Load() }
