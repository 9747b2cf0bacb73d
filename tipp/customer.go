package tipp

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/tipp/internal/selection"
)

// This file is a domain as a customer: which prefixes it requests and holds.

// settleTime is how long a new prefix stays open to a better choice. Offers
// arrive one provider at a time, and the first should not win for being first.
const settleTime = 10 * time.Second

// lease is a prefix that we have requested.
type lease struct {
	Chain     // as offered
	allocated bool
	since     time.Time // zero if it was held before a restart
	released  time.Time // when we let go of it, having chosen another
}

func (l *lease) expires() time.Time { return deadline.Earliest(l.Expires, l.released) }

func (n *neighbour) lease(prefix netip.Prefix) *lease {
	if i := slices.IndexFunc(n.leases, func(l *lease) bool { return l.Prefix == prefix }); i >= 0 {
		return n.leases[i]
	}
	return nil
}

func (s *Speaker) considerOffer(n *neighbour, m Offer) error {
	for i, c := range m.Chains {
		last := len(c.Path) - 1
		if last < 1 || !c.Path[last].Is(s.config.Domain) || !c.Path[last-1].Is(n.Name) {
			return fmt.Errorf("the chain %s of %s does not end in %s/%s", c.Path.Join("/"), c.Prefix, n.Name, s.config.Domain)
		}
		if slices.ContainsFunc(m.Chains[:i], func(other Chain) bool { return other.Prefix.Overlaps(c.Prefix) }) {
			return fmt.Errorf("the offer of %s overlaps another", c.Prefix)
		}
	}
	n.session.offer, n.session.offered = m.Chains, true
	// A prefix that is no longer offered no longer works, so it gets no grace.
	n.leases = slices.DeleteFunc(n.leases, func(l *lease) bool {
		i := slices.IndexFunc(m.Chains, func(c Chain) bool { return c.Prefix == l.Prefix })
		if i >= 0 {
			l.renew(m.Chains[i])
		}
		return i < 0
	})
	return nil
}

// renew takes a chain's new description. A deadline travels as time remaining,
// so the same one arrives a little different each time, which is no news.
func (l *lease) renew(c Chain) {
	if c.Withdrawn() && l.Withdrawn() && c.Expires.Sub(l.Expires).Abs() < time.Second {
		c.Expires = l.Expires
	}
	l.Chain = c
}

func (n *neighbour) acceptAllocation(m Allocation) {
	for _, l := range n.leases {
		l.allocated = slices.Contains(m.Prefixes, l.Prefix)
	}
}

// request returns the message that asks for our leases, if that is news.
func (n *neighbour) request() []Message {
	if n.session == nil || !n.session.offered {
		return nil
	}
	wanted := convert(n.leases, func(l *lease) netip.Prefix { return l.Prefix })
	if n.session.asked && slices.Equal(wanted, n.session.wanted) {
		return nil
	}
	n.session.wanted, n.session.asked = wanted, true
	return []Message{Request{wanted}}
}

// option is a chain that we could keep.
type option struct {
	Chain
	provider *neighbour
	lease    *lease // nil if it is not requested
}

// chooseChains spends the budget, and reports whether the held chains changed.
func (s *Speaker) chooseChains(now time.Time) bool {
	var global, peering []option
	for _, n := range s.uphill {
		n.leases = slices.DeleteFunc(n.leases, func(l *lease) bool { return deadline.Due(l.expires(), now) })
		for _, o := range n.options() {
			if o.Peering() {
				peering = append(peering, o)
			} else {
				global = append(global, o)
			}
		}
	}
	s.spend(now, global, s.config.Budget.Global)
	s.spend(now, peering, s.config.Budget.Peering)

	held := s.collectChains(now)
	changed := !slices.EqualFunc(held, s.held, Chain.equal)
	s.held = held
	return changed
}

// options lists what a provider has for us. What is withdrawn is outside the
// budget, so that its replacement is there before it goes. A failed link
// changes nothing: its leases remain options.
func (n *neighbour) options() []option {
	if !n.Ends.IsZero() {
		return nil
	}
	var options []option
	for _, l := range n.leases {
		if !l.Withdrawn() {
			options = append(options, option{l.Chain, n, l})
		}
	}
	if n.session != nil && n.Relationship == Provider {
		for _, c := range n.session.offer {
			if !c.Withdrawn() && n.lease(c.Prefix) == nil {
				options = append(options, option{c, n, nil})
			}
		}
	}
	return options
}

func (s *Speaker) spend(now time.Time, options []option, budget int) {
	// A prefix that collides with one of ours is refused.
	options = slices.DeleteFunc(options, func(o option) bool { return o.lease == nil && s.collides(o.Prefix) })
	slices.SortStableFunc(options, func(a, b option) int {
		return cmp.Or(cmp.Compare(a.Prefix.Bits(), b.Prefix.Bits()), a.Prefix.Addr().Compare(b.Prefix.Addr()))
	})
	keep := selection.Choose(convert(options, func(o option) selection.Candidate[Link] {
		held := o.lease != nil && o.lease.released.IsZero()
		return selection.Candidate[Link]{
			Links: convert(Links(o.Segment), Link.fold), Held: held, Settled: held && now.Sub(o.lease.since) >= settleTime,
		}
	}), budget)
	for i, o := range options {
		n := o.provider
		switch kept := slices.Contains(keep, i); {
		case kept && o.lease != nil:
			o.lease.released = time.Time{}
		case kept && !s.collides(o.Prefix):
			n.leases = append(n.leases, &lease{Chain: o.Chain, since: now})
			slices.SortFunc(n.leases, func(a, b *lease) int { return a.Prefix.Compare(b.Prefix) })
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

func (s *Speaker) collides(prefix netip.Prefix) bool {
	return prefix.Overlaps(s.config.Prefix) || slices.ContainsFunc(s.uphill, func(n *neighbour) bool {
		if n.Relationship == Peer {
			return !addressing.Global().Contains(prefix.Addr()) && prefix.Overlaps(addressing.PeeringHalf(s.config.Domain, n.Name))
		}
		return slices.ContainsFunc(n.leases, func(l *lease) bool { return l.Prefix.Overlaps(prefix) })
	})
}

// collectChains lists what the domain holds, as it describes it to others.
func (s *Speaker) collectChains(now time.Time) []Chain {
	self := addressing.Path{s.config.Domain}
	var global, inherited, own []Chain
	if s.config.Prefix.IsValid() {
		global = append(global, Chain{Segment: addressing.Segment{Prefix: s.config.Prefix, Path: self}, Hops: []Hop{{Tags: union(s.config.Tags), MTU: maxMTU}}})
	}
	for _, n := range s.uphill {
		if ends := deadline.Earliest(n.Ends, n.notice); n.Relationship == Peer && !deadline.Due(ends, now) {
			half := addressing.Segment{Prefix: addressing.PeeringHalf(s.config.Domain, n.Name), Path: self, Peer: n.Name}
			own = append(own, Chain{half, []Hop{n.hop(s.config.Tags)}, ends})
		}
		for _, l := range n.leases {
			if !l.allocated {
				continue
			}
			c := l.Chain
			c.Path = slices.Concat(c.Path[:len(c.Path)-1], self) // our own spelling
			c.Hops, c.Expires = slices.Clone(c.Hops), deadline.Earliest(l.expires(), n.Ends)
			last := &c.Hops[len(c.Hops)-1]
			last.MTU, last.Tags = min(last.MTU, n.MTU), union(s.config.Tags)
			if c.Peering() {
				inherited = append(inherited, c)
			} else {
				global = append(global, c)
			}
		}
	}
	return slices.Concat(global, inherited, own)
}
