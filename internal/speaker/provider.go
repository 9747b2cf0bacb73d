package speaker

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/tipp"
)

// This file is a domain as a provider: what it offers and allocates.

// allocate settles what a customer has, and returns the messages that tell it.
func (s *Speaker) allocate(now time.Time, n *neighbour) []tipp.Message {
	if n.Remote {
		return nil
	}
	// Until it asks in this session, a customer keeps what it had.
	wanted := n.granted
	if n.session != nil && n.session.asked {
		wanted = n.session.wanted
	}
	var offer []tipp.Chain
	if n.session != nil && n.session.offered && !n.reoffer {
		offer = n.session.offer
	} else {
		offer, n.reoffer = s.offerTo(now, n), false
	}
	granted := slices.Grow([]netip.Prefix(nil), min(len(offer), len(wanted)))
	for _, c := range offer {
		if has(wanted, c.Prefix) {
			granted = append(granted, c.Prefix)
		}
	}
	slices.SortFunc(granted, netip.Prefix.Compare)
	changed := !slices.Equal(granted, n.granted)
	// Some chains are on offer only while they are held.
	n.reoffer = slices.ContainsFunc(n.granted, func(p netip.Prefix) bool { return changed && !has(granted, p) })
	if changed {
		n.granted = granted
	}
	if n.session == nil {
		return nil
	}

	var messages []tipp.Message
	if !n.session.offered || !slices.EqualFunc(offer, n.session.offer, sameChain) {
		n.session.offer, n.session.offered = offer, true
		messages = append(messages, tipp.Offer{Chains: offer})
	}
	if n.session.asked && (changed || !n.session.settled) {
		n.session.settled = true
		messages = append(messages, tipp.Allocation{Prefixes: granted})
	}
	return messages
}

// passable returns a copy of the chains that a customer may have a part of. A
// new peering of ours never displaces one that the customer holds.
func (s *Speaker) passable(n *neighbour) []tipp.Chain {
	own := slices.Clip(s.peerings.offered)
	add := func(p *peering) {
		if p != nil && p.chain >= 0 && !slices.Contains(own, p.chain) {
			own = append(own, p.chain)
		}
	}
	for _, prefix := range n.granted {
		add(s.peerings.overlapping(prefix))
	}
	for _, name := range n.terms().Upstreams { // which it has paid for, however they rank
		if upstream := s.neighbours[name.Fold()]; upstream != nil {
			add(upstream.peering)
		}
	}
	chains := append(make([]tipp.Chain, 0, len(s.inherited())+len(own)), s.inherited()...)
	for _, i := range own {
		chains = append(chains, s.peerings.chains[i])
	}
	return chains
}

// offerTo returns the customer's slot in each prefix that we may pass on.
func (s *Speaker) offerTo(now time.Time, n *neighbour) []tipp.Chain {
	n.unfit = nil
	chains := s.passable(n)
	offer := chains[:0]
	for _, c := range chains {
		if c.Path.Contains(n.Name) {
			continue // contracts that form a cycle
		}
		if lapses, barred := s.lapse(c, n); barred && !lapses.After(now) {
			continue
		} else if barred {
			c.Expires = deadline.Earliest(c.Expires, lapses)
		}
		sub, err := s.extend(c, n)
		if err != nil {
			n.unfit = err
		} else if !sub.Withdrawn() || has(n.granted, sub.Prefix) {
			offer = append(offer, sub)
		}
	}
	// Past the limit the last go first, which are our own peerings; but never
	// one that the customer holds.
	for i := len(offer) - 1; len(offer) > s.chainLimit(); i-- {
		if !has(n.granted, offer[i].Prefix) {
			offer = slices.Delete(offer, i, i+1)
		}
	}
	return offer
}

// extend adds the link to a customer to a chain.
func (s *Speaker) extend(c tipp.Chain, n *neighbour) (tipp.Chain, error) {
	prefix, err := addressing.Subdivide(c.Prefix, s.config.SlotBits, n.Slot)
	if err != nil {
		return tipp.Chain{}, err
	}
	sub := tipp.Chain{
		Segment: addressing.Segment{Prefix: prefix, Path: extended(c.Path, n.Name), Peer: c.Peer},
		Hops:    extended(c.Hops, n.hop(nil, 0)),
		Expires: deadline.Earliest(c.Expires, n.Ends),
		Proof:   c.Proof,
	}
	return sub, sub.Fits()
}

// extended is append, but always to a copy, and with no room to spare.
func extended[S ~[]E, E any](list S, last E) S {
	return append(append(make(S, 0, len(list)+1), list...), last)
}

func convert[From, To any](in []From, f func(From) To) []To {
	out := slices.Grow([]To(nil), len(in))
	for _, v := range in {
		out = append(out, f(v))
	}
	return out
}

func sorted(prefixes []netip.Prefix) []netip.Prefix {
	if slices.IsSortedFunc(prefixes, netip.Prefix.Compare) {
		return prefixes
	}
	return slices.SortedFunc(slices.Values(prefixes), netip.Prefix.Compare)
}

func has(sorted []netip.Prefix, p netip.Prefix) bool {
	_, found := slices.BinarySearchFunc(sorted, p, netip.Prefix.Compare)
	return found
}
