package zone

import (
	"maps"
	"slices"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls/internal/records"
)

// entry is all that a writer may change of a name.
type entry struct {
	list   records.List
	leases []lease
}

// draft is changes that are not yet made, on top of another draft or of the zone.
// Its user holds the token.
type draft struct {
	zone    *Zone
	under   *draft
	entries map[records.Name]entry
}

func (z *Zone) draft(under *draft) *draft { return &draft{z, under, map[records.Name]entry{}} }

func (d *draft) get(name records.Name) entry {
	if e, ok := d.entries[name]; ok {
		return e
	} else if d.under != nil {
		return d.under.get(name)
	}
	return entry{d.zone.table.get(name), d.zone.leases[name]}
}

// set replaces a name's records. Those that go take their leases along.
func (d *draft) set(name records.Name, list records.List) {
	d.entries[name] = entry{list, trimLeases(d.get(name).leases, list.Has)}
}

// filedAt returns the master file's records of a name.
func (z *Zone) filedAt(name records.Name) records.List {
	if list, stored := z.filed[name]; stored || z.secondary {
		return list
	} else if name == z.Origin {
		return withSerial(z.table.get(name), 0)
	}
	return z.table.get(name)
}

// uncover gives back the file's records that an update no longer hides, and returns the rest.
func (d *draft) uncover() map[records.Name]records.List {
	still := map[records.Name]records.List{}
	for name, hidden := range d.zone.hidden {
		for r := range hidden.All {
			if list := d.get(name).list; list.Clashing(r) == "" {
				d.set(name, list.With(r))
			} else {
				still[name] += records.List(r)
			}
		}
	}
	return still
}

// commit stores a draft, and only then serves it. On a primary, a change of records
// gets the next serial number, unless the draft has raised that itself.
func (d *draft) commit(next state) error {
	z, change, changed := d.zone, &Change{}, false
	hidden := d.uncover()
	maps.DeleteFunc(d.entries, func(name records.Name, e entry) bool {
		same := e.list == z.table.get(name)
		changed = changed || !same
		return same && slices.EqualFunc(e.leases, z.leases[name], lease.equal)
	})
	if len(d.entries) == 0 && next.Refreshed.Equal(z.state.Refreshed) {
		return nil
	}
	// bbolt adds many keys quickly only if they are in order.
	names := slices.Sorted(maps.Keys(d.entries))
	changes, filed := make([]store.Change, len(names)), make([]records.List, len(names))
	for i, name := range names {
		filed[i] = z.filedAt(name)
		changes[i], change = z.storedChange(name, filed[i].Without(hidden[name]), d.entries[name]), change.note(name, z.table.get(name), d.entries[name].list)
	}
	apex := d.get(z.Origin).list
	if serial := apex.Set(dns.TypeSOA).First().Field(records.Serial); z.secondary || serial != next.Serial {
		next.Serial = serial
	} else if changed {
		next.Serial++
	}
	if err := z.write(append(changes, store.Put(stateBucket, z.key(), next))); err != nil {
		return err
	}
	for i := 0; i < len(names) && !z.secondary; i++ {
		z.filed[names[i]] = filed[i]
		z.setLeases(names[i], d.entries[names[i]].leases)
		if filed[i] == "" && d.entries[names[i]].list == "" {
			delete(z.filed, names[i])
		}
	}
	z.state, z.hidden = next, hidden
	z.publish(change, func() {
		for _, name := range names {
			z.table.put(name, d.entries[name].list)
		}
		z.table.put(z.Origin, withSerial(apex, next.Serial))
	})
	return nil
}

// Revert gives back the master file's records to each name that a function picks.
func (z *Zone) Revert(picked func(records.Name) bool) error {
	z.lock()
	defer z.unlock()
	d := z.draft(nil)
	for name, list := range z.filed {
		if name != z.Origin && picked(name) {
			d.entries[name] = entry{list: list}
		}
	}
	return d.commit(z.state)
}
