package tipp

import (
	"errors"
	"slices"

	"github.com/nira/nira/addressing"
)

// This file is the paper's section VI: a domain's offer to carry packets between two
// of its providers and peers.

// perTransit bounds the far chains that one offer is made with.
const perTransit = 4

// Transit is an offer to the hosts below one neighbour. Both chains are the offering
// domain's: Near comes through that neighbour, and Far through the other.
type Transit struct {
	Near Chain `json:"near"`
	Far  Chain `json:"far"`
}

func (t Transit) equal(other Transit) bool { return t.Near.equal(other.Near) && t.Far.equal(other.Far) }

func (t Transit) validate() error {
	near, nearOK := linkAt(t.Near.Segment, 0)
	far, farOK := linkAt(t.Far.Segment, 0)
	if !nearOK || !farOK || !near.From.Is(far.From) || near.To.Is(far.To) {
		return errors.New("a transit does not join two neighbours of one domain")
	}
	return nil
}

// Through returns the chain that the offer gives the holder of another: Far, and on
// from the offering domain down to that holder. It keeps the prefix of Far.
func (t Transit) Through(own Chain) (Chain, bool) {
	link, _ := linkAt(t.Near.Segment, 0)
	route, ok := addressing.Route(own.Segment, t.Near.Segment)
	at := own.Path.Index(link.To)
	if !ok || at < 0 || len(route) != len(own.Path)-at+1 {
		return Chain{}, false
	}
	hop := t.Near.Hops[len(t.Near.Hops)-1]
	hop.Tags, hop.Risk = own.Hops[at].Tags, own.Hops[at].Risk
	hop.Draining = hop.Draining || at == 0 && own.Peering() && own.Hops[0].Draining
	c := t.Far
	c.Path, c.Hops = slices.Concat(c.Path, own.Path[at:]), slices.Concat(c.Hops, []Hop{hop}, own.Hops[at+1:])
	return c, !c.Path.Contains(c.Peer) && c.Validate() == nil
}

// usable returns the offers that fit one of some chains.
func usable(offers []Transit, chains []Chain, wanted func(*Chain) bool) (fit []Transit) {
	for _, t := range offers {
		if slices.ContainsFunc(chains, func(c Chain) bool { _, ok := t.Through(c); return ok && wanted(&c) }) {
			fit = append(fit, t)
		}
	}
	return fit
}

func (s *Speaker) hearTransits(n *neighbour, m Transits) error {
	for _, t := range m.Offers {
		if link, _ := linkAt(t.Near.Segment, 0); n.Relationship != Provider && link.compare(Link{n.Name, s.config.Domain}) != 0 {
			return errors.New("a customer or a peer may offer only its own transit")
		}
	}
	n.session.transits, n.session.oldTransits = m.Offers, false
	if !slices.Contains(s.offering, n) {
		s.offering = insertByName(s.offering, n)
	}
	return nil
}

// collectTransits lists the offers that we believe, and reports whether those changed. A
// customer's would draw others' packets through it, so they count only by our consent.
func (s *Speaker) collectTransits() bool {
	var own, passed []Transit
	for _, n := range s.offering {
		if scope := n.terms().Scope; n.up && (n.Relationship != Customer || scope == ScopeCustomers) {
			for _, t := range n.told().transits {
				if len(own) == MaxTransits || slices.ContainsFunc(own, t.equal) {
					continue
				} else if own = append(own, t); scope != ScopeDomain {
					passed = append(passed, t)
				}
			}
		}
	}
	changed := !slices.EqualFunc(own, s.transits, Transit.equal) || len(passed) != len(s.passed)
	s.transits, s.passed = own, passed
	return changed
}

// Offers returns the transit that the domain offers to a provider or a peer.
func (s *Speaker) Offers(to addressing.Domain) (offers []Transit) {
	through := func(name addressing.Domain) (chains []Chain) {
		for _, c := range s.held {
			if link, _ := linkAt(c.Segment, 0); link.To.Is(name) && !c.Withdrawn() {
				chains = append(chains, c)
			}
		}
		return chains
	}
	for _, pair := range s.config.Transit {
		if at := (addressing.Path(pair[:])).Index(to); at >= 0 {
			near := through(to)
			far := slices.DeleteFunc(through(pair[1-at]), func(c Chain) bool { return s.UpGraph().SegmentState(c.Segment) == Down })
			for i := 0; len(near) > 0 && i < min(len(far), perTransit) && len(offers) < MaxTransits; i++ {
				offers = append(offers, Transit{near[0], far[i]})
			}
		}
	}
	return offers
}

// exportTransits returns the message that a neighbour is due, if it is due one.
func (s *Speaker) exportTransits(n *neighbour) []Message {
	if n.session == nil || !n.session.ready {
		return nil
	}
	var offers []Transit
	if n.Relationship == Customer {
		offers = usable(s.passed, n.session.offer, func(c *Chain) bool { return has(n.granted, c.Prefix) })
	} else {
		offers = s.Offers(n.Name)
	}
	if slices.EqualFunc(offers, n.session.toldTransits, Transit.equal) {
		return nil
	}
	n.session.toldTransits = offers
	return []Message{Transits{offers}}
}
