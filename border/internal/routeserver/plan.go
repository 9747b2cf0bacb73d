package routeserver

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/choice"
)

// plan is the decisions, as the kernel needs them.
type plan struct {
	Site
	exits []exit
	// named has the addresses of the names in use, each with its classes.
	named map[netip.Addr][]class
	// movable has those of them to which we may translate another.
	movable map[netip.Addr]bool
	// pins gives a new connection to a named address its exit and its destination. A
	// mark with no exit means that no route is allowed.
	pins map[target]target
	// allowed is what may pass, in either direction, of new connections and old.
	allowed map[target]bool
	// failed has the routes that are silent while another works, in class 0.
	failed map[target]bool

	// rest and open are as pins and allowed, for all other addresses.
	rest map[class]mark
	open map[mark]bool
}

type target struct {
	mark mark
	addr netip.Addr
}

func (t *choices) plan() plan {
	p := plan{
		Site: t.site, exits: t.exits, named: map[netip.Addr][]class{}, pins: map[target]target{}, allowed: map[target]bool{}, failed: map[target]bool{},
		movable: map[netip.Addr]bool{}, rest: map[class]mark{}, open: map[mark]bool{},
	}
	for class, policy := range t.site.policies("") {
		t.planRest(&p, class, policy)
	}
	for addr, owners := range t.owners {
		for _, owner := range owners {
			if len(owner.host.Segments) > 0 {
				p.movable[addr] = true
			}
			for class := range owner.channels {
				if !slices.Contains(p.named[addr], class) {
					p.named[addr] = append(p.named[addr], class)
					t.planNamed(&p, class, addr)
				}
			}
		}
	}
	for _, peer := range t.peers {
		for _, pair := range peer.failed {
			p.failed[target{t.exitOf(pair), pair.Dst}] = true
		}
	}
	return p
}

func (t *choices) exitOf(pair choice.Pair) mark {
	for _, e := range t.exits {
		if e.Addr == pair.Src {
			return e.mark
		}
	}
	return marks
}

// planRest has nobody to probe, and no far half to judge. So it goes by link state, and
// holds the rules against the site's own half.
func (t *choices) planRest(p *plan, c class, policy choice.Policy) {
	routes := choice.Combine(t.own, []choice.End{{Addr: addressing.Global().Addr()}}, t.down)
	for i := range routes {
		routes[i].Partial, routes[i].Described = false, true
		for _, pair := range routes[i].Pairs {
			p.open[c.mark()|t.exitOf(pair)] = policy.Forbids(routes[i]) == ""
		}
	}
	var chooser choice.Chooser
	chooser.SetRoutes(routes)
	chooser.SetPolicy(policy)
	chooser.Step(time.Time{})
	if p.rest[c] = c.mark(); len(chooser.Fittest()) > 0 {
		p.rest[c] |= t.exitOf(chooser.Fittest()[0])
	}
}

// allows holds the hard rules of every name that has the address.
func (t *choices) allows(c class, pair choice.Pair) bool {
	return !slices.ContainsFunc(t.owners[pair.Dst], func(p *peer) bool { return p.channel(c).policy.Hard() && !p.channel(c).Allows(pair) })
}

func (t *choices) planNamed(p *plan, c class, addr netip.Addr) {
	for _, e := range t.exits {
		if t.allows(c, choice.Pair{Src: e.Addr, Dst: addr}) {
			p.allowed[target{c.mark() | e.mark, addr}] = true
		}
	}
	owners, from := t.owners[addr], target{c.mark(), addr}
	p.pins[from] = from
	for _, owner := range owners {
		// Segments are one host's, so any may stand for another. Mere addresses may be different machines'.
		movable := len(owners) == 1 && len(owner.host.Segments) > 0
		for _, pair := range slices.Concat(owner.channel(c).sources, owner.channel(c).Fittest()) {
			if (movable || pair.Dst == addr) && t.allows(c, pair) {
				p.pins[from] = target{c.mark() | t.exitOf(pair), pair.Dst}
				return
			}
		}
	}
}

// dead reports whether the route of a connection, whose host has asked for some address, is known not to work.
// That is so too if we have translated that address to one which its name no longer has.
func (p plan) dead(flow target, asked netip.Addr) bool {
	return p.failed[flow] || p.named[asked] != nil && p.named[flow.addr] == nil || !p.exitWorks(flow.mark)
}

func (p plan) exitWorks(m mark) bool {
	return slices.ContainsFunc(p.exits, func(e exit) bool { return e.mark == m && !e.down })
}

// kills reports whether a route has died since an earlier plan.
func (p plan) kills(old plan) bool {
	for route := range p.failed {
		if !old.failed[route] {
			return true
		}
	}
	for addr := range old.movable {
		if p.named[addr] == nil {
			return true
		}
	}
	return slices.ContainsFunc(old.exits, func(e exit) bool { return !e.down && !p.exitWorks(e.mark) })
}
