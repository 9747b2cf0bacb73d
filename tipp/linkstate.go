package tipp

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
)

// hear stores a neighbour's link records. This is scope enforcement: a
// customer or a peer speaks only for the link between us, so link state flows
// down the provider hierarchy and nowhere else.
func (s *Speaker) hear(n *neighbour, m Topology) error {
	adjacent := Link{n.Name, s.config.Domain}.fold()
	s.touched[n] = true
	s.search = s.search || n.Relationship == Provider
	return n.session.heard.apply(m, func(l Link) bool { return n.Relationship == Provider || l == adjacent })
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
	main := database{}
	queue := slices.Clone(s.held)
	for depth := 0; len(queue) > 0; depth++ {
		queue = slices.DeleteFunc(queue, func(c Chain) bool {
			link, ok := linkAt(c.Segment, depth)
			if !ok {
				return true
			}
			record, known := main[link.fold()]
			if !known {
				if record, known = s.report(c, link, depth); known {
					main[link.fold()] = record
				}
			}
			return !known || !record.carries(c.Prefix)
		})
	}
	changed := !maps.EqualFunc(main, s.upGraph, Record.equal)
	s.upGraph = main
	return changed
}

// report returns what the first neighbour on a chain says of one of its links.
// Past depth 0 the link to that neighbour is up, so there is a session.
func (s *Speaker) report(c Chain, link Link, depth int) (Record, bool) {
	first, _ := linkAt(c.Segment, 0)
	n := s.neighbours[first.To.Fold()]
	if depth > 0 {
		record, ok := n.session.heard[link.fold()]
		return record, ok
	}
	if n.Relationship == Peer {
		return Record{link, n.up, []netip.Prefix{addressing.PeeringHalf(n.Name, s.config.Domain)}, []netip.Prefix{c.Prefix}}, true
	}
	// A provider carries its customer's packets anywhere.
	record := Record{Link: link, Up: n.up, Forward: []netip.Prefix{netip.PrefixFrom(netip.IPv6Unspecified(), 0)}}
	for _, held := range n.memory().Held {
		record.Back = append(record.Back, held.Prefix)
	}
	return record, true
}

// export returns the topology messages that a neighbour is due. This is
// information hiding: a customer hears of the links on the chains that it
// holds through us, and a provider or a peer only of the link between us.
func (s *Speaker) export(n *neighbour) []Message {
	if n.session == nil || !n.session.ready {
		return nil
	}
	visible := s.upGraph.along(slices.DeleteFunc(slices.Clone(s.held), func(c Chain) bool {
		return !slices.ContainsFunc(n.granted, c.Prefix.Overlaps)
	}))
	adjacent := Link{s.config.Domain, n.Name}
	visible[adjacent.fold()] = Record{Link: adjacent, Up: true}
	messages := n.session.told.changesTo(visible)
	n.session.told = visible
	return messages
}
