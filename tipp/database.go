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

// insert adds records, in place, to a database that has not yet been shared and
// that has none of their links.
func (db database) insert(records database) database {
	end := len(db)
	db = append(db, records...)
	for i, r := range slices.Backward(records) {
		at, _ := db[:end].find(r.Link)
		copy(db[at+i+1:], db[at:end])
		db[at+i], end = r, at
	}
	return db
}

// along returns the records on some of the chains, with room for one more.
func (db database) along(chains []Chain, wanted func(*Chain) bool) database {
	indexes := make([]int, 0, 64)
	for c := range chains {
		if !wanted(&chains[c]) {
			continue
		}
		for l := range linksOf(chains[c].Segment) {
			if i, ok := db.find(l); ok {
				indexes = append(indexes, i)
			}
		}
	}
	slices.Sort(indexes)
	indexes = slices.Compact(indexes)
	part := make(database, len(indexes), len(indexes)+1)
	for at, i := range indexes {
		part[at] = db[i]
	}
	return part
}

// with returns the database after a message, unless that passes a limit.
func (db database) with(m Topology, limit int) (database, error) {
	next := inOrder(m.Set)
	if len(db) > 0 {
		forget := slices.SortedFunc(slices.Values(m.Forget), Link.compare)
		next = slices.DeleteFunc(append(make(database, 0, len(db)+len(next)), db...), func(r Record) bool {
			_, forgotten := slices.BinarySearchFunc(forget, r.Link, Link.compare)
			_, replaced := next.find(r.Link)
			return forgotten || replaced
		}).insert(next)
	}
	if db = next; len(db) > limit {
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
		change.Set = make([]Record, 0, max(0, len(next)-len(db)))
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
