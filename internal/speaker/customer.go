package speaker

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/speaker/selection"
	"github.com/nira/nira/tipp"
)

// This file is a domain as a customer: which prefixes it requests and holds.

// settleTime is how long a new prefix stays open to a better choice. Offers
// arrive one provider at a time, and the first should not win for being first.
const settleTime = 10 * time.Second

// lease is a prefix that we have requested.
type lease struct {
	tipp.Chain // as offered
	allocated  bool
	since      time.Time // zero if it was held before a restart
	released   time.Time // when we let go of it, having chosen another
}

func (l *lease) expires() time.Time { return deadline.Earliest(l.Expires, l.released) }

func (n *neighbour) findLease(prefix netip.Prefix) (int, bool) {
	return slices.BinarySearchFunc(n.leases, prefix, func(l *lease, p netip.Prefix) int { return l.Prefix.Compare(p) })
}

func (n *neighbour) lease(prefix netip.Prefix) *lease {
	if i, ok := n.findLease(prefix); ok {
		return n.leases[i]
	}
	return nil
}

func (s *Speaker) considerOffer(n *neighbour, m tipp.Offer) error {
	for _, c := range m.Chains {
		last := len(c.Path) - 1
		if last < 1 || !c.Path[last].Is(s.config.Domain) || !c.Path[last-1].Is(n.Name) {
			return fmt.Errorf("the chain %s of %s does not end in %s/%s", c.Path.Join("/"), c.Prefix, n.Name, s.config.Domain)
		}
	}
	// In order of address, a prefix that overlaps any overlaps the next.
	prefixes := convert(m.Chains, func(c tipp.Chain) netip.Prefix { return c.Prefix })
	slices.SortFunc(prefixes, func(a, b netip.Prefix) int { return a.Addr().Compare(b.Addr()) })
	for i := 1; i < len(prefixes); i++ {
		if prefixes[i].Overlaps(prefixes[i-1]) {
			return fmt.Errorf("the offer of %s overlaps another", prefixes[i])
		}
	}
	n.session.offer, n.session.offered = m.Chains, true
	// A prefix that is no longer offered no longer works, so it gets no grace.
	renewed := make([]*lease, len(n.leases))
	for _, c := range m.Chains {
		if i, ok := n.findLease(c.Prefix); ok {
			n.leases[i].renew(c)
			renewed[i] = n.leases[i]
		}
	}
	n.leases = slices.DeleteFunc(renewed, func(l *lease) bool { return l == nil })
	return nil
}

// renew takes a chain's new description. A deadline travels as time remaining,
// so the same one arrives a little different each time, which is no news.
func (l *lease) renew(c tipp.Chain) {
	if c.Withdrawn() && l.Withdrawn() && c.Expires.Sub(l.Expires).Abs() < time.Second {
		c.Expires = l.Expires
	}
	l.Chain = c
}

func (n *neighbour) acceptAllocation(m tipp.Allocation) {
	prefixes := sorted(m.Prefixes)
	for _, l := range n.leases {
		l.allocated = has(prefixes, l.Prefix)
	}
}

// request returns the message that asks for our leases, if that is news.
func (n *neighbour) request() []tipp.Message {
	if n.session == nil || !n.session.offered {
		return nil
	}
	wanted := convert(n.leases, func(l *lease) netip.Prefix { return l.Prefix })
	if n.session.asked && slices.Equal(wanted, n.session.wanted) {
		return nil
	}
	n.session.wanted, n.session.asked = wanted, true
	return []tipp.Message{tipp.Request{Prefixes: wanted}}
}

// option is a chain that we could keep.
type option struct {
	*tipp.Chain
	provider *neighbour
	lease    *lease // nil if it is not requested
}

// chooseChains spends the budget.
func (s *Speaker) chooseChains(now time.Time) {
	global, peering := make([]option, 0, 32), make([]option, 0, 64)
	for _, n := range s.providers {
		s.touch(n)
		n.leases = slices.DeleteFunc(n.leases, func(l *lease) bool { return deadline.Due(l.expires(), now) })
		for o := range n.options {
			if o.Peering() {
				peering = append(peering, o)
			} else {
				global = append(global, o)
			}
		}
	}
	s.spend(now, global, s.ownBudget(s.config.Budget.Global))
	s.spend(now, peering, s.ownBudget(s.config.Budget.Peering))
}

// options yields what a provider has for us. What is withdrawn is outside the
// budget, so that its replacement is there before it goes. A failed link
// changes nothing: its leases remain options.
func (n *neighbour) options(yield func(option) bool) {
	if !n.Ends.IsZero() || n.Ordinary || n.Remote {
		return
	}
	for _, l := range n.leases {
		if !l.Withdrawn() && !yield(option{&l.Chain, n, l}) {
			return
		}
	}
	for i := 0; n.session != nil && i < len(n.session.offer); i++ {
		if c := &n.session.offer[i]; !c.Withdrawn() && n.lease(c.Prefix) == nil && !yield(option{c, n, nil}) {
			return
		}
	}
}

func (s *Speaker) spend(now time.Time, options []option, budget int) {
	// A prefix that collides with one of ours is refused.
	options = slices.DeleteFunc(options, func(o option) bool { return o.lease == nil && s.collides(o.Prefix) })
	slices.SortStableFunc(options, func(a, b option) int {
		return cmp.Or(cmp.Compare(a.Prefix.Bits(), b.Prefix.Bits()), a.Prefix.Addr().Compare(b.Prefix.Addr()))
	})
	keep := selection.Choose(len(options), budget, func(i int) selection.Candidate[addressing.Domain] { return s.candidate(now, options[i]) })
	for i, o := range options {
		n := o.provider
		switch kept := keep[i]; {
		case kept && o.lease != nil:
			o.lease.released = time.Time{}
		case kept && !s.collides(o.Prefix):
			at, _ := n.findLease(o.Prefix)
			n.leases = slices.Insert(n.leases, at, &lease{Chain: *o.Chain, since: now})
		case o.lease == nil || !o.lease.released.IsZero():
		case o.lease.allocated && now.After(o.lease.since) && s.config.Grace > 0:
			// Few can depend on a prefix that was held briefly, so it lingers
			// no longer than it has lived.
			o.lease.released = now.Add(min(s.config.Grace, now.Sub(o.lease.since)))
		default:
			n.leases = slices.DeleteFunc(n.leases, func(l *lease) bool { return l == o.lease })
		}
	}
}

func (s *Speaker) candidate(now time.Time, o option) selection.Candidate[addressing.Domain] {
	held := o.lease != nil && o.lease.released.IsZero()
	domains := append(make(addressing.Path, 0, len(o.Path)+1), o.Peer.Fold())
	for _, d := range o.Path {
		domains = append(domains, d.Fold())
	}
	if !o.Peering() {
		domains = domains[1:]
	}
	return selection.Candidate[addressing.Domain]{
		Domains: domains, Bits: o.Prefix.Bits(), Cramped: !o.Peering() && addressing.LAN(o.Prefix, s.config.SlotBits).Bits() > 64,
		Held: held, Settled: held && now.Sub(o.lease.since) >= settleTime,
	}
}

func (s *Speaker) collides(prefix netip.Prefix) bool {
	return prefix.Overlaps(s.config.Prefix) || s.peerings.overlapping(prefix) != nil || slices.ContainsFunc(s.providers, func(n *neighbour) bool {
		return slices.ContainsFunc(n.leases, func(l *lease) bool { return l.Prefix.Overlaps(prefix) })
	})
}

// collectChains lists what the domain holds, and reports whether that changed.
func (s *Speaker) collectChains(now time.Time) bool {
	chains := make([]tipp.Chain, 0, 16) // on the stack
	if s.config.Prefix.IsValid() && !deadline.Due(s.config.PrefixEnds, now) {
		root := addressing.Segment{Prefix: s.config.Prefix, Path: addressing.Path{s.config.Domain}}
		chains = append(chains, tipp.Chain{Segment: root, Hops: []tipp.Hop{{Tags: tagSet(s.config.Tags), Risk: s.config.Risk, MTU: tipp.MaxMTU}}, Expires: s.config.PrefixEnds})
	}
	for _, peering := range []bool{false, true} {
		for _, n := range s.providers {
			for _, l := range n.leases {
				if l.allocated && l.Peering() == peering {
					chains = append(chains, s.describe(n, l))
				}
			}
		}
	}
	changed := !slices.EqualFunc(chains, s.inherited(), sameChain)
	if changed = s.peerings.update(now, s.config) || changed; changed {
		s.held = slices.Concat(chains, s.peerings.chains)
		s.peerings.chains = s.held[len(chains):]
	}
	return changed
}

// describe adds what only we know to a chain: our spelling, our tags and risk, and our end of the link.
func (s *Speaker) describe(n *neighbour, l *lease) tipp.Chain {
	c, last := l.Chain, len(l.Path)-1
	if c.Expires = deadline.Earliest(l.expires(), n.Ends); c.Path[last] != s.config.Domain {
		c.Path = extended(c.Path[:last], s.config.Domain)
	}
	hop := c.Hops[last]
	hop.Draining = hop.Draining || n.terms().Draining
	if hop.MTU, hop.Tags, hop.Risk = min(hop.MTU, n.MTU), tagSet(s.config.Tags), s.config.Risk; !sameHop(hop, c.Hops[last]) {
		c.Hops = extended(c.Hops[:last], hop)
	}
	return c
}
