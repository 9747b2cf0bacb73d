package speaker

import (
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/tipp"
)

// This file is what a contract narrows: which prefixes a customer is offered, and
// which links it hears of.

// Scope is how far a domain passes on what it hears through a neighbour.
type Scope string

// The scopes. The default is ScopeCustomers for a provider or a peer, and ScopeDomain for a customer.
const (
	ScopeDomain    Scope = "domain"
	ScopeCustomers Scope = "customers"
)

// Terms are the optional parts of a contract. They are not modified once given.
type Terms struct {
	// Upstreams, if there are any, are the only providers and peers whose prefixes a
	// customer is offered.
	Upstreams addressing.Path `json:"upstreams,omitempty"`
	// ExposeTo, if there are any, are the only customers that learn of this provider or peer.
	ExposeTo addressing.Path `json:"expose_to,omitempty"`
	// Lapses is when a prefix that these terms no longer allow stops working.
	Lapses time.Time `json:"lapses,omitzero"`
	// Hide has links whose state a customer is not told. One with no To is every link of From.
	Hide  []tipp.Link `json:"hide,omitempty"`
	Scope Scope       `json:"scope,omitempty"`
	// Draining asks hosts to leave the link.
	Draining bool `json:"draining,omitempty"`
}

func (n Neighbour) terms() Terms {
	if n.Terms == nil {
		return Terms{}
	}
	return *n.Terms
}

// upstreamOf returns the provider or peer that one of our chains comes through, or nil.
func (s *Speaker) upstreamOf(c addressing.Segment) *neighbour {
	first, _ := tipp.LinkAt(c, 0)
	return s.neighbours[first.To.Fold()]
}

// lapse returns when a customer loses its part of one of our chains, if it may not have that.
func (s *Speaker) lapse(c tipp.Chain, customer *neighbour) (at time.Time, barred bool) {
	if s.narrowed == 0 {
		return at, false
	}
	upstream := s.upstreamOf(c.Segment)
	if upstream == nil {
		return at, false
	}
	bar := func(t Terms, list addressing.Path, name addressing.Domain) {
		if len(list) > 0 && !list.Contains(name) {
			lapses := t.Lapses
			if lapses.IsZero() {
				lapses = time.Unix(0, 0)
			}
			at, barred = deadline.Earliest(at, lapses), true
		}
	}
	bar(customer.terms(), customer.terms().Upstreams, upstream.Name)
	bar(upstream.terms(), upstream.terms().ExposeTo, customer.Name)
	return at, barred
}

// tells reports whether a customer hears of the links on its part of a chain.
func (s *Speaker) tells(c *tipp.Chain) bool {
	if s.narrowed == 0 {
		return true
	}
	ours := c.Segment
	ours.Path = ours.Path[:len(ours.Path)-1]
	upstream := s.upstreamOf(ours)
	return upstream == nil || upstream.terms().Scope != ScopeDomain
}

func (t Terms) hides(r tipp.Record) bool {
	return slices.ContainsFunc(t.Hide, func(l tipp.Link) bool {
		return l.From.Is(r.From) && (l.To == "" || l.To.Is(r.To)) || l.From.Is(r.To) && (l.To == "" || l.To.Is(r.From))
	})
}

func countTerms(n Neighbour) int {
	if n.Terms == nil {
		return 0
	}
	return 1
}
