package speaker

import (
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// hear stores a neighbour's link records. This is scope enforcement: a
// customer or a peer speaks only for the link between us, so link state flows
// down the provider hierarchy and nowhere else.
func (s *Speaker) hear(n *neighbour, m tipp.Topology) (err error) {
	s.touch(n)
	if n.Relationship == tipp.Provider {
		s.search = true
	} else if beyond := func(r tipp.Record) bool { return r.Compare(tipp.Link{From: n.Name, To: s.config.Domain}) != 0 }; slices.ContainsFunc(m.Set, beyond) {
		m.Set = slices.DeleteFunc(slices.Clone(m.Set), beyond)
	}
	// The rest of a first word may be in the next message, so the link itself stays as it was.
	if n.session.resuming {
		own, known := n.session.heard.get(tipp.Link{From: n.Name, To: s.config.Domain})
		if n.session.heard, n.session.resuming = nil, false; known {
			n.session.heard = database{own}
		}
		if n.session.oldTransits { // any would have come first
			n.session.transits, n.session.oldTransits = nil, false
		}
	}
	n.session.heard, err = n.session.heard.with(m, s.chainLimit()*addressing.MaxPath)
	return err
}

// updateTopology is the paper's Pseudocode 1, and reports whether the main
// database changed. It searches breadth first from the adjacent links, so for
// each link it believes the neighbour on the shortest failure-free path there.
// That neighbour's reports are in order, and need no sequence numbers.
//
// A budget means that a neighbour need not know every link beyond it. So the
// search follows the held chains, and passes over a neighbour that does not
// export the link.
func (s *Speaker) updateTopology() bool {
	inherited := s.searchChains(make(database, 0, 48)) // on the stack
	main := s.peerings.records(s.config.Domain, len(inherited)).insert(inherited)
	if slices.EqualFunc(main, s.upGraph.Records(), sameRecord) {
		return false
	}
	s.upGraph = tipp.NewUpGraph(main)
	return true
}

// searchChains adds the records of the inherited chains to an empty database.
func (s *Speaker) searchChains(found database) database {
	type search struct {
		*tipp.Chain
		provider *neighbour
	}
	queue := make([]search, 0, 16)
	for i := range s.inherited() {
		if first, ok := tipp.LinkAt(s.held[i].Segment, 0); ok {
			queue = append(queue, search{&s.held[i], s.neighbours[first.To.Fold()]})
		}
	}
	for depth := 0; len(queue) > 0; depth++ {
		deeper := queue[:0]
		for _, c := range queue {
			link, ok := tipp.LinkAt(c.Segment, depth)
			if !ok {
				continue
			}
			i, known := found.find(link)
			if !known {
				var record tipp.Record
				if record, known = c.provider.report(link, depth); known {
					found = append(found, record)
					copy(found[i+1:], found[i:])
					found[i] = record
				}
			}
			if known && carries(found[i], c.Prefix) {
				deeper = append(deeper, c)
			}
		}
		queue = deeper
	}
	return found
}

// carries reports whether packets for prefix come back across a link.
func carries(r tipp.Record, prefix netip.Prefix) bool {
	return r.Up && slices.ContainsFunc(r.Back, func(p netip.Prefix) bool { return addressing.Covers(p, prefix) })
}

// report returns what a provider says of a link on a chain through it. Past
// depth 0 the link to the provider is up.
func (n *neighbour) report(link tipp.Link, depth int) (tipp.Record, bool) {
	if depth > 0 {
		return n.told().records.get(link)
	}
	// A provider carries its customer's packets anywhere.
	prefixes := append(make([]netip.Prefix, 0, 1+len(n.leases)), netip.PrefixFrom(netip.IPv6Unspecified(), 0))
	for _, l := range n.leases {
		if l.allocated {
			prefixes = append(prefixes, l.Prefix)
		}
	}
	return tipp.Record{Link: link, Up: n.up, Forward: prefixes[:1:1], Back: prefixes[1:]}, true
}

// export returns the topology messages that a neighbour is due. This is
// information hiding: a customer hears of the links on the chains that it
// holds through us, less any that our terms hide, and a provider or a peer only of the link between us.
func (s *Speaker) export(n *neighbour) []tipp.Message {
	if n.session == nil || !n.session.ready {
		return nil
	}
	var visible database
	if len(n.granted) > 0 {
		visible = database(s.upGraph.Records()).along(n.session.offer, func(c *tipp.Chain) bool { return has(n.granted, c.Prefix) && s.tells(c) })
		if n.Terms != nil {
			visible = slices.DeleteFunc(visible, n.Terms.hides)
		}
	} else if len(n.session.told) == 1 {
		return nil
	}
	visible = visible.insert(database{{Link: tipp.Link{From: s.config.Domain, To: n.Name}, Up: true}})
	messages := n.session.told.changesTo(visible)
	if messages != nil {
		n.session.told = visible
	}
	return messages
}
