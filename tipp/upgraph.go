package tipp

import (
	"cmp"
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

func (l Link) compare(other Link) int {
	if order := compareNames(l.From, other.From); order != 0 {
		return order
	}
	return compareNames(l.To, other.To)
}

// compareNames orders names as if they were folded, without making copies.
func compareNames(a, b addressing.Domain) int {
	const lowerCase = 0x20 // which digits and hyphens have already
	for i := range min(len(a), len(b)) {
		if x, y := a[i]|lowerCase, b[i]|lowerCase; x != y {
			return cmp.Compare(x, y)
		}
	}
	return cmp.Compare(len(a), len(b))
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

func linksOf(s addressing.Segment) iter.Seq[Link] {
	return func(yield func(Link) bool) {
		for depth := 0; ; depth++ {
			if l, ok := linkAt(s, depth); !ok || !yield(l) {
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

func (r Record) equal(other Record) bool {
	return r.Link == other.Link && r.Up == other.Up && r.Proof == other.Proof && slices.Equal(r.Forward, other.Forward) && slices.Equal(r.Back, other.Back)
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
func (g UpGraph) Record(l Link) (Record, bool) { return g.records.get(l) }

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
	for l := range linksOf(s) {
		if link := g.State(l); link == Down {
			return Down
		} else if link == Unknown {
			state = Unknown
		}
	}
	return state
}
