package routeserver

import (
	"cmp"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/probe"
	"github.com/nira/nira/internal/reach"
	"github.com/nira/nira/nrls"
	"github.com/nira/nira/tipp"
)

// This file is the state of the names in use. It does no I/O.

const (
	maxNames = 1024
	// maxEnds bounds the addresses that are taken of one name.
	maxEnds = tipp.MaxHostChains
)

type choices struct {
	site  Site
	exits []exit
	own   []choice.End
	down  []tipp.Link
	peers map[config.Name]*peer
	// owners has the peers that have each address.
	owners map[netip.Addr][]*peer
	// stale means that the plan may differ.
	stale bool
}

// peer is a name that has been looked up.
type peer struct {
	name     config.Name
	host     nrls.Host
	ends     []choice.End
	channels map[class]*channel
	failed   []choice.Pair // in class 0, as of the last step
	usedAt   time.Time
	touched  bool
	deadline time.Time
}

// channel is the traffic with a peer in one class.
type channel struct {
	choice.Chooser
	policy  choice.Policy
	sources []choice.Pair // as of the last step
}

// failed returns the pairs of the routes that are down while another works. A flow may be on any of them.
func (c *channel) failed() (pairs []choice.Pair) {
	for _, r := range c.Routes() {
		if r.State == tipp.Down && c.Works() {
			pairs = append(pairs, r.Pairs...)
		}
	}
	return pairs
}

func newChoices() choices {
	return choices{peers: map[config.Name]*peer{}, owners: map[netip.Addr][]*peer{}}
}

func (p *peer) hard() bool {
	for _, c := range p.channels {
		if c.policy.Hard() {
			return true
		}
	}
	return false
}

func (p *peer) channel(c class) *channel { return cmp.Or(p.channels[c], p.channels[0]) }

func (t *choices) setSite(site Site) {
	t.site, t.exits, t.down, t.own, t.stale = site, site.exits(t.exits), reach.DownLinks(site.Chains, site.UpGraph), nil, true
	for _, e := range t.exits {
		t.own = append(t.own, e.End)
	}
	for _, p := range t.peers {
		t.reroute(p)
	}
}

func (t *choices) reroute(p *peer) {
	routes, channels := choice.Combine(t.own, p.ends, t.down), map[class]*channel{}
	for class, policy := range t.site.policies(p.name) {
		c := cmp.Or(p.channels[class], &channel{})
		if c.SetRoutes(routes); !reflect.DeepEqual(policy, c.policy) {
			c.SetPolicy(policy)
		}
		c.policy, channels[class] = policy, c
	}
	p.channels, p.touched, t.stale = channels, true, true
}

// learn takes what NRLS says of a name.
func (t *choices) learn(now time.Time, name config.Name, host nrls.Host) (p *peer, err error) {
	if p = t.peers[name]; p != nil && reflect.DeepEqual(p.host, host) {
		return p, nil
	} else if p == nil {
		if len(t.peers) >= maxNames && !t.evict() {
			return nil, fmt.Errorf("%d names are under hard rules, which is the limit; narrow the profiles", maxNames)
		}
		p = &peer{name: name, usedAt: now}
	}
	t.forget(p)
	// A way through a valley needs an agent at each end.
	ends := slices.DeleteFunc(reach.Ends(host), func(e choice.End) bool { return e.Way != nil })
	p.host, p.ends, t.peers[name] = host, ends[:min(len(ends), maxEnds)], p
	for _, end := range p.ends {
		t.owners[end.Addr] = append(t.owners[end.Addr], p)
	}
	t.reroute(p)
	return p, nil
}

// evict spares any name whose loss would lift a hard rule from its addresses.
func (t *choices) evict() bool {
	var oldest *peer
	for _, p := range t.peers {
		if !p.hard() && (oldest == nil || p.usedAt.Before(oldest.usedAt)) {
			oldest = p
		}
	}
	if oldest != nil {
		t.forget(oldest)
	}
	return oldest != nil
}

func (t *choices) forget(p *peer) {
	for _, end := range p.ends {
		if t.owners[end.Addr] = slices.DeleteFunc(t.owners[end.Addr], func(o *peer) bool { return o == p }); len(t.owners[end.Addr]) == 0 {
			delete(t.owners, end.Addr)
		}
	}
	delete(t.peers, p.name)
	t.stale = true
}

// check reports that a host is opening a connection.
func (p *peer) check(now time.Time) {
	p.usedAt, p.touched = now, true
	for _, c := range p.channels {
		c.Check(now)
	}
}

func (p *peer) all(holds func(*channel) bool) bool {
	for _, c := range p.channels {
		if !holds(c) {
			return false
		}
	}
	return true
}

func (t *choices) hear(r probe.Result) {
	for _, p := range t.owners[r.Pair.Dst] {
		for _, c := range p.channels {
			switch p.touched = true; {
			case r.Name != "":
			case r.Error == nil:
				c.Answered(r.At, r.Pair, r.Sent)
			case r.Error.MTU == 0 && !r.Error.Expired:
				c.Unreachable(r.At, r.Pair, r.Error.Describe(r.From))
			}
		}
	}
}

// step returns the probes that are due, and when to call it again.
func (t *choices) step(now time.Time, moved func(*peer, choice.Switch)) (probes []choice.Pair, next time.Time) {
	for _, p := range t.peers {
		if p.touched || deadline.Due(p.deadline, now) {
			p.touched, p.deadline = false, time.Time{}
			first := len(probes)
			for class, c := range p.channels {
				out := c.Step(now)
				for _, pair := range out.Probes { // one answer serves every class
					if !slices.Contains(probes[first:], pair) {
						probes = append(probes, pair)
					}
				}
				if out.Switch != nil && out.Switch.Cause != "" && class == 0 {
					moved(p, *out.Switch)
				}
				sources := c.Sources()
				t.stale = t.stale || out.Switch != nil || !slices.Equal(sources, c.sources)
				c.sources, p.deadline = sources, deadline.Earliest(p.deadline, out.Deadline)
			}
			failed := p.channels[0].failed()
			p.failed, t.stale = failed, t.stale || !slices.Equal(failed, p.failed)
		}
		next = deadline.Earliest(next, p.deadline)
	}
	return probes, next
}

// problem says why no route to a name works, or returns nil.
func (p *peer) problem(c *channel) error {
	routes := c.Routes()
	switch _, allowed := c.Active(); {
	case len(routes) == 0:
		return fmt.Errorf(`no chain of this site forms a route with an address of %s; see "nira status"`, p.name)
	case !allowed:
		return fmt.Errorf("no route to %s is allowed: %s; change the profile, and reload", p.name, routes[0].Forbidden)
	case c.Stranded():
		return fmt.Errorf(`no allowed route to %s answers; see "nira status" for this site's links`, p.name)
	}
	return nil
}
