package tipp

import (
	"fmt"
	"slices"
)

// database is link records, in order of their links. It is never modified, so
// neighbours, messages and snapshots can share one.
type database []Record

func byLink(a, b Record) int { return a.compare(b.Link) }

func (db database) find(l Link) (int, bool) {
	return slices.BinarySearchFunc(db, l, func(r Record, l Link) int { return r.compare(l) })
}

func (db database) get(l Link) (Record, bool) {
	if i, ok := db.find(l); ok {
		return db[i], true
	}
	return Record{}, false
}

// merge joins two databases. Where both have a link, the newer counts.
func merge(older, newer database) database {
	if len(older) == 0 {
		return newer
	} else if len(newer) == 0 {
		return older
	}
	merged := make(database, 0, len(older)+len(newer))
	for _, r := range newer {
		i, replaced := older.find(r.Link)
		if merged, older = append(append(merged, older[:i]...), r), older[i:]; replaced {
			older = older[1:]
		}
	}
	return append(merged, older...)
}

// along returns the records on the given chains, and no other.
func (db database) along(chains []Chain) database {
	var indexes []int
	for _, c := range chains {
		for l := range linksOf(c.Segment) {
			if i, ok := db.find(l); ok {
				indexes = append(indexes, i)
			}
		}
	}
	slices.Sort(indexes)
	return convert(slices.Compact(indexes), func(i int) Record { return db[i] })
}

// with returns the database after a message, unless that passes a limit.
func (db database) with(m Topology, limit int) (database, error) {
	if len(m.Forget) > 0 {
		forget := slices.SortedFunc(slices.Values(m.Forget), Link.compare)
		db = slices.DeleteFunc(slices.Clone(db), func(r Record) bool {
			_, found := slices.BinarySearchFunc(forget, r.Link, Link.compare)
			return found
		})
	}
	if db = merge(db, inOrder(m.Set)); len(db) > limit {
		return nil, fmt.Errorf("%d link records; the limit is %d", len(db), limit)
	}
	return db, nil
}

// inOrder makes a database of some records. Of two for one link, the last counts.
func inOrder(records []Record) database {
	for i := 1; i < len(records); i++ {
		if byLink(records[i-1], records[i]) >= 0 {
			records = slices.Clone(records)
			slices.Reverse(records)
			slices.SortStableFunc(records, byLink)
			return slices.CompactFunc(records, func(a, b Record) bool { return byLink(a, b) == 0 })
		}
	}
	return records
}

// changesTo returns the messages that turn db into next.
func (db database) changesTo(next database) []Message {
	change := Topology{Set: next}
	if len(db) > 0 {
		change.Set = nil
		for _, r := range next {
			if old, ok := db.get(r.Link); !ok || !old.equal(r) {
				change.Set = append(change.Set, r)
			}
		}
	}
	for _, r := range db {
		if _, ok := next.find(r.Link); !ok {
			change.Forget = append(change.Forget, r.Link)
		}
	}
	// What is forgotten goes first, so that the receiver never passes its limit.
	var messages []Message
	for len(change.Set)+len(change.Forget) > 0 {
		forget := min(len(change.Forget), recordsPerMessage)
		set := min(len(change.Set), recordsPerMessage-forget)
		messages = append(messages, Topology{change.Set[:set], change.Forget[:forget]})
		change = Topology{change.Set[set:], change.Forget[forget:]}
	}
	return messages
}
