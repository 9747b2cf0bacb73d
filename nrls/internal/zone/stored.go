package zone

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls/internal/records"
)

// This file is what is on disk. For each name that updates have touched, that is
// the records that they added to the master file's, and those that they removed.
// So the file can be edited freely, and both take effect.

const stateBucket = "zones"

// state is what is stored of a zone as a whole.
type state struct {
	Serial uint32 `json:"serial"`
	// Digest is of the master file that was served under Serial.
	Digest []byte `json:"digest,omitempty"`
	// Refreshed is when a secondary last heard from a primary.
	Refreshed time.Time `json:"refreshed,omitzero"`
	// Keys are those that sign the zone, and Signed is when Serial last rose for their sake.
	Keys   string    `json:"keys,omitempty"`
	Signed time.Time `json:"signed,omitzero"`
}

// overlay is a stored name, in CBOR. An SOA record's serial number is 0 on a primary.
type overlay struct {
	Added   []byte  `cbor:"1,keyasint,omitempty"`
	Removed []byte  `cbor:"2,keyasint,omitempty"`
	Leases  []lease `cbor:"3,keyasint,omitempty"`
}

// key keeps a zone's updates apart from a copy, so that neither passes for the
// other if its role changes.
func (z *Zone) key() string {
	if z.secondary {
		return "copy " + z.Origin.String()
	}
	return "updates " + z.Origin.String()
}

func (z *Zone) storedChange(name records.Name, filed records.List, e entry) store.Change {
	list := e.list
	if name == z.Origin && !z.secondary {
		list = withSerial(list, 0)
	}
	o := overlay{[]byte(list.Minus(filed)), []byte(filed.Without(list)), e.leases}
	if len(o.Added)+len(o.Removed) == 0 {
		return store.Delete(z.key(), string(name))
	}
	data, _ := cbor.Marshal(o) // has nothing that could fail
	return store.Put(z.key(), string(name), store.Raw(data))
}

// over lays a stored name over the file's records. It also returns those of the
// file's that must give way to an added one.
func (o overlay) over(filed records.List) (list, hidden records.List) {
	if filed == "" {
		return records.List(o.Added), ""
	}
	list = filed.Without(records.List(o.Removed))
	for r := range records.List(o.Added).All {
		clashing := list.Clashing(r)
		list, hidden = list.Without(clashing).With(r), hidden+clashing
	}
	return list, hidden
}

// Load serves a master file with the stored updates, or without a file the stored
// copy. It returns the names at which an update hides part of the file.
func (z *Zone) Load(f *File) (hidden []records.Name, err error) {
	z.lock()
	defer z.unlock()
	if z.negative != "" && (f == nil || bytes.Equal(f.digest, z.state.Digest)) {
		return nil, nil
	}
	return z.load(f, z.db)
}

// Restore is Load with a backup's updates, which replace the stored ones.
func (z *Zone) Restore(f *File, backup *store.DB) (hidden []records.Name, err error) {
	z.lock()
	defer z.unlock()
	return z.load(f, backup)
}

// Stored reports whether a database has the zone.
func (z *Zone) Stored(db *store.DB) bool {
	_, found, _ := store.Get[state](db, stateBucket, z.key()) // what cannot be read is not there
	return found
}

func (z *Zone) load(f *File, from *store.DB) (hidden []records.Name, err error) {
	if f == nil {
		f = &File{table: newTable(z.Origin)}
	}
	next, known, err := store.Get[state](from, stateBucket, z.key())
	if err != nil {
		return nil, err
	}
	var changes []store.Change
	if from != z.db {
		if changes = append(changes, store.Clear(z.key())); records.Newer(z.state.Serial, next.Serial) {
			next.Serial = z.state.Serial
		}
	}
	// Secondaries follow only a rising serial number, whatever the file says.
	if !z.secondary && (from != z.db || !bytes.Equal(next.Digest, f.digest)) {
		if next.Serial++; !known || records.Newer(f.soa().Field(records.Serial), next.Serial) {
			next.Serial = f.soa().Field(records.Serial)
		}
		next.Digest = f.digest
		changes = append(changes, store.Put(stateBucket, z.key(), next))
	}
	f.put(z.Origin, withSerial(f.get(z.Origin), 0))
	filed, covered, leases := map[records.Name]records.List{}, map[records.Name]records.List{}, map[records.Name][]lease{}
	if err := from.Each(z.key(), func(key, data []byte) error {
		name, o := records.Name(key), overlay{}
		if cbor.Unmarshal(data, &o) != nil || records.Measure(key) != len(key) || !name.In(z.Origin) || !o.valid() {
			return errors.New("a stored name is damaged; restore a backup")
		}
		list, gone := o.over(f.get(name))
		if z.secondary {
			f.put(name, list)
			return nil
		}
		if gone = withoutSOA(gone); gone != "" {
			covered[name] = gone
		}
		if filed[name] = f.get(name); len(o.Leases) > 0 {
			leases[name] = o.Leases
		}
		if f.put(name, list); from != z.db {
			changes = append(changes, store.Put(z.key(), string(name), store.Raw(bytes.Clone(data))))
		}
		return nil
	}); err != nil {
		return nil, fmt.Errorf("reading the zone %s: %w", z.Origin, err)
	}
	if err := z.write(changes); err != nil {
		return nil, err
	}
	if !z.secondary {
		f.put(z.Origin, withSerial(f.get(z.Origin), next.Serial))
	}
	z.state, z.filed, z.hidden, z.leases, z.nextExpiry = next, filed, covered, leases, 0
	z.unseen = !known && z.negative == ""
	z.publish(z.changeTo(f.table), func() { z.table = f.table })
	return slices.Sorted(maps.Keys(covered)), nil
}

func (o overlay) valid() bool {
	valid := records.List(o.Added).Valid() && records.List(o.Removed).Valid()
	for _, l := range o.Leases {
		valid = valid && records.List(l.Records).Valid()
	}
	return valid
}

func (z *Zone) changeTo(next table) *Change {
	if z.negative == "" {
		return nil
	}
	change := &Change{}
	for name, list := range z.table.differences(next) {
		if change = change.note(name, z.table.get(name), list); change == nil {
			break
		}
	}
	return change
}

func (z *Zone) write(changes []store.Change) error {
	err := z.db.Write(changes...)
	z.failure.Store(&err)
	return err
}
