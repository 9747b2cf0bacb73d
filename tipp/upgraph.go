package tipp

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
)

// Link is a link as the domain From sees it: towards its provider or its peer.
type Link struct {
	From addressing.Domain `json:"from"`
	To   addressing.Domain `json:"to"`
}

// Compare orders links by From and then To, whatever their case.
func (l Link) Compare(other Link) int {
	if order := l.From.Compare(other.From); order != 0 {
		return order
	}
	return l.To.Compare(other.To)
}

// LinkAt returns a segment's link at a depth from its holder: the holder's own
// link is 0, and the peering, if there is one, comes last.
func LinkAt(s addressing.Segment, depth int) (Link, bool) {
	switch i := len(s.Path) - 1 - depth; {
	case i > 0:
		return Link{s.Path[i], s.Path[i-1]}, true
	case i == 0 && s.Peering():
		return Link{s.Path[0], s.Peer}, true
	}
	return Link{}, false
}

func linksOf(s addressing.Segment) iter.Seq[Link] {
	return func(yield func(Link) bool) {
		for depth := 0; ; depth++ {
			if l, ok := LinkAt(s, depth); !ok || !yield(l) {
				return
			}
		}
	}
}

// Links returns a segment's links, from its holder upwards.
func Links(s addressing.Segment) []Link {
	return slices.AppendSeq(make([]Link, 0, len(s.Path)), linksOf(s))
}

// Record is a link record. From writes it, and others pass it on unchanged.
type Record struct {
	Link
	Up bool
	// Forward is what a packet can reach by crossing from From to To, and Back
	// what it can reach the other way. They are the link's transit policy.
	Forward, Back []netip.Prefix
	// Proof is From's signature.
	Proof Proof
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
type UpGraph struct{ records []Record }

// NewUpGraph makes a database of some records, which must not be modified
// afterwards. Of two for one link, the last counts.
func NewUpGraph(records []Record) UpGraph {
	byLink := func(a, b Record) int { return a.Compare(b.Link) }
	for i := 1; i < len(records); i++ {
		if byLink(records[i-1], records[i]) >= 0 {
			records = slices.Clone(records)
			slices.Reverse(records)
			slices.SortStableFunc(records, byLink)
			return UpGraph{slices.CompactFunc(records, func(a, b Record) bool { return byLink(a, b) == 0 })}
		}
	}
	return UpGraph{records}
}

// With returns the database after a message, unless it would then have more records than a limit.
func (g UpGraph) With(m Topology, limit int) (UpGraph, error) {
	next := NewUpGraph(m.Set)
	if len(g.records) > 0 {
		set, forget := next.records, slices.SortedFunc(slices.Values(m.Forget), Link.Compare)
		merged := make([]Record, 0, len(g.records)+len(set))
		for _, r := range g.records {
			at, replaced := find(set, r.Link)
			merged, set = append(merged, set[:at]...), set[at:]
			if _, forgotten := slices.BinarySearchFunc(forget, r.Link, Link.Compare); !forgotten && !replaced {
				merged = append(merged, r)
			}
		}
		next = UpGraph{append(merged, set...)}
	}
	if len(next.records) > limit {
		return UpGraph{}, fmt.Errorf("%d link records; the limit is %d", len(next.records), limit)
	}
	return next, nil
}

func find(records []Record, l Link) (int, bool) {
	return slices.BinarySearchFunc(records, l, func(r Record, l Link) int { return r.Compare(l) })
}

// Record returns the record of a link, if it is known.
func (g UpGraph) Record(l Link) (Record, bool) {
	if i, ok := find(g.records, l); ok {
		return g.records[i], true
	}
	return Record{}, false
}

// Records returns every record, in order of link. The caller must not modify them.
func (g UpGraph) Records() []Record { return g.records }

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
	for l := range linksOf(s) {
		if link := g.State(l); link == Down {
			return Down
		} else if link == Unknown {
			state = Unknown
		}
	}
	return state
}
