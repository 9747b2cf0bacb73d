package speaker

import (
	"slices"

	"github.com/nira/nira/tipp"
)

// recordsPerMessage keeps a topology message within TIPP's limit on its size.
const recordsPerMessage = 64

// database is link records, in order of their links. It is never modified, so
// neighbours, messages and snapshots can share one.
type database []tipp.Record

func (db database) find(l tipp.Link) (int, bool) {
	return slices.BinarySearchFunc(db, l, func(r tipp.Record, l tipp.Link) int { return r.Compare(l) })
}

func (db database) get(l tipp.Link) (tipp.Record, bool) {
	if i, ok := db.find(l); ok {
		return db[i], true
	}
	return tipp.Record{}, false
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
func (db database) along(chains []tipp.Chain, wanted func(*tipp.Chain) bool) database {
	indexes := make([]int, 0, 64)
	for c := range chains {
		if !wanted(&chains[c]) {
			continue
		}
		for depth := 0; ; depth++ {
			if l, more := tipp.LinkAt(chains[c].Segment, depth); !more {
				break
			} else if i, ok := db.find(l); ok {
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
func (db database) with(m tipp.Topology, limit int) (database, error) {
	next, err := tipp.NewUpGraph(db).With(m, limit)
	return next.Records(), err
}

// changesTo returns the messages that turn db into next.
func (db database) changesTo(next database) []tipp.Message {
	change := tipp.Topology{Set: next}
	if len(db) > 0 {
		change.Set = make([]tipp.Record, 0, max(0, len(next)-len(db)))
		for _, r := range next {
			if old, ok := db.get(r.Link); !ok || !sameRecord(old, r) {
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
	var messages []tipp.Message
	for len(change.Set)+len(change.Forget) > 0 {
		forget := min(len(change.Forget), recordsPerMessage)
		set := min(len(change.Set), recordsPerMessage-forget)
		messages = append(messages, tipp.Topology{Set: change.Set[:set], Forget: change.Forget[:forget]})
		change = tipp.Topology{Set: change.Set[set:], Forget: change.Forget[forget:]}
	}
	return messages
}
