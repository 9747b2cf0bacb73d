package tipp

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
)

// Link is a link as the domain From sees it: towards its provider or its peer.
type Link struct {
	From addressing.Domain `json:"from"`
	To   addressing.Domain `json:"to"`
}

func (l Link) fold() Link { return Link{l.From.Fold(), l.To.Fold()} }

func (l Link) compare(other Link) int {
	return cmp.Or(cmp.Compare(l.From, other.From), cmp.Compare(l.To, other.To))
}

// linkAt returns a segment's link at a depth from its holder: the holder's own
// link is 0, and the peering, if there is one, comes last.
func linkAt(s addressing.Segment, depth int) (Link, bool) {
	switch i := len(s.Path) - 1 - depth; {
	case i > 0:
		return Link{s.Path[i], s.Path[i-1]}, true
	case i == 0 && s.Peering():
		return Link{s.Path[0], s.Peer}, true
	}
	return Link{}, false
}

// Links returns a segment's links, from its holder upwards.
func Links(s addressing.Segment) []Link {
	links := make([]Link, 0, len(s.Path))
	for l, ok := linkAt(s, 0); ok; l, ok = linkAt(s, len(links)) {
		links = append(links, l)
	}
	return links
}

// Record is a link record. From writes it, and others pass it on unchanged.
type Record struct {
	Link
	Up bool
	// Forward is what a packet can reach by crossing from From to To, and Back
	// what it can reach the other way. They are the link's transit policy.
	Forward, Back []netip.Prefix
}

func (r Record) equal(other Record) bool {
	return r.Link == other.Link && r.Up == other.Up && slices.Equal(r.Forward, other.Forward) && slices.Equal(r.Back, other.Back)
}

// carries reports whether packets for prefix come back across the link.
func (r Record) carries(prefix netip.Prefix) bool {
	return r.Up && slices.ContainsFunc(r.Back, func(p netip.Prefix) bool { return addressing.Covers(p, prefix) })
}

// State is what is known of a link, a chain or a route.
type State string

// The states. A link beyond a failure is Unknown, since no news of it can arrive.
const (
	Up      State = "up"
	Down    State = "down"
	Unknown State = "unknown"
)

// UpGraph is a topology database. The zero value knows nothing, and a value
// never changes once it has been handed out.
type UpGraph struct{ records database }

// Record returns the record of a link, if it is known.
func (g UpGraph) Record(l Link) (Record, bool) {
	r, ok := g.records[l.fold()]
	return r, ok
}

// Len returns the number of records.
func (g UpGraph) Len() int { return len(g.records) }

// State returns what is known of a link.
func (g UpGraph) State(l Link) State {
	switch r, ok := g.Record(l); {
	case !ok:
		return Unknown
	case r.Up:
		return Up
	}
	return Down
}

// SegmentState returns Down if any link of the segment is, Up if all are, and
// otherwise Unknown.
func (g UpGraph) SegmentState(s addressing.Segment) State {
	state := Up
	for _, l := range Links(s) {
		if link := g.State(l); link == Down {
			return Down
		} else if link == Unknown {
			state = Unknown
		}
	}
	return state
}

// database holds records by their folded link.
type database map[Link]Record

// along returns the records on the given chains, and no other.
func (db database) along(chains []Chain) database {
	part := database{}
	for _, c := range chains {
		for _, l := range Links(c.Segment) {
			if r, ok := db[l.fold()]; ok {
				part[l.fold()] = r
			}
		}
	}
	return part
}

// apply takes in the records that inScope allows.
func (db database) apply(m Topology, inScope func(Link) bool) error {
	for _, l := range m.Forget {
		delete(db, l.fold())
	}
	for _, r := range m.Set {
		if l := r.fold(); inScope(l) {
			db[l] = r
		}
	}
	if len(db) > MaxRecords {
		return fmt.Errorf("%d link records; the limit is %d", len(db), MaxRecords)
	}
	return nil
}

// changesTo returns the messages that turn db into next.
func (db database) changesTo(next database) []Message {
	var change Topology
	for _, l := range slices.SortedFunc(maps.Keys(db), Link.compare) {
		if _, ok := next[l]; !ok {
			change.Forget = append(change.Forget, db[l].Link)
		}
	}
	for _, l := range slices.SortedFunc(maps.Keys(next), Link.compare) {
		if old, ok := db[l]; !ok || !old.equal(next[l]) {
			change.Set = append(change.Set, next[l])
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
