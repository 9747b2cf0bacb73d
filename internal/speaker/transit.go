package speaker

import (
	"errors"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// This file is the paper's section VI: a domain's offer to carry packets between two
// of its providers and peers.

// perTransit bounds the far chains that one offer is made with.
const perTransit = 4

// usable returns the offers that fit one of some chains.
func usable(offers []tipp.Transit, chains []tipp.Chain, wanted func(*tipp.Chain) bool) (fit []tipp.Transit) {
	for _, t := range offers {
		if slices.ContainsFunc(chains, func(c tipp.Chain) bool { _, ok := t.Through(c); return ok && wanted(&c) }) {
			fit = append(fit, t)
		}
	}
	return fit
}

func (s *Speaker) hearTransits(n *neighbour, m tipp.Transits) error {
	for _, t := range m.Offers {
		if link, _ := tipp.LinkAt(t.Near.Segment, 0); n.Relationship != tipp.Provider && link.Compare(tipp.Link{From: n.Name, To: s.config.Domain}) != 0 {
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
	var own, passed []tipp.Transit
	for _, n := range s.offering {
		if scope := n.terms().Scope; n.up && (n.Relationship != tipp.Customer || scope == ScopeCustomers) {
			for _, t := range n.told().transits {
				if len(own) == tipp.MaxTransits || slices.ContainsFunc(own, func(had tipp.Transit) bool { return sameTransit(had, t) }) {
					continue
				} else if own = append(own, t); scope != ScopeDomain {
					passed = append(passed, t)
				}
			}
		}
	}
	changed := !slices.EqualFunc(own, s.transits, sameTransit) || len(passed) != len(s.passed)
	s.transits, s.passed = own, passed
	return changed
}

// Offers returns the transit that the domain offers to a provider or a peer.
func (s *Speaker) Offers(to addressing.Domain) (offers []tipp.Transit) {
	through := func(name addressing.Domain) (chains []tipp.Chain) {
		for _, c := range s.held {
			if link, _ := tipp.LinkAt(c.Segment, 0); link.To.Is(name) && !c.Withdrawn() {
				chains = append(chains, c)
			}
		}
		return chains
	}
	for _, pair := range s.config.Transit {
		if at := (addressing.Path(pair[:])).Index(to); at >= 0 {
			near := through(to)
			far := slices.DeleteFunc(through(pair[1-at]), func(c tipp.Chain) bool { return s.UpGraph().SegmentState(c.Segment) == tipp.Down })
			for i := 0; len(near) > 0 && i < min(len(far), perTransit) && len(offers) < tipp.MaxTransits; i++ {
				offers = append(offers, tipp.Transit{Near: near[0], Far: far[i]})
			}
		}
	}
	return offers
}

// exportTransits returns the message that a neighbour is due, if it is due one.
func (s *Speaker) exportTransits(n *neighbour) []tipp.Message {
	if n.session == nil || !n.session.ready {
		return nil
	}
	var offers []tipp.Transit
	if n.Relationship == tipp.Customer {
		offers = usable(s.passed, n.session.offer, func(c *tipp.Chain) bool { return has(n.granted, c.Prefix) })
	} else {
		offers = s.Offers(n.Name)
	}
	if slices.EqualFunc(offers, n.session.toldTransits, sameTransit) {
		return nil
	}
	n.session.toldTransits = offers
	return []tipp.Message{tipp.Transits{Offers: offers}}
}
