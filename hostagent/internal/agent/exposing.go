package agent

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/services"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/tipp"
)

// This file turns the host's rules into its filter, its announcements, and what each peer may do.

func (a *agent) lanChains() (chains []addressing.Segment) {
	for _, c := range a.view.Assignment.Chains {
		chains = append(chains, c.Segment)
	}
	return chains
}

// recompose follows a change to the rules, to what their names stand for, or to our addresses.
func (a *agent) recompose(now time.Time, news bool) {
	e := a.exposing
	if !e.Stale && (!news || e.Filter == nil || slices.EqualFunc(e.Chains, a.lanChains(), addressing.Segment.Equal)) {
		return
	}
	e.Stale, e.Chains, e.Places, a.stale = false, a.lanChains(), a.placesOf(e.Names), true
	if e.Table, e.Filter = exposure.Resolve(e.Rules, e.Places, a.view.Domain), nil; !e.Rules.IsZero() {
		e.Filter = steering.Expose(e.Table, a.own, a.discovery)
	}
	if a.machine == nil {
		e.Set(now, e.Table, e.Chains, a.view.Assignment.Block, e.Ephemeral)
	}
	for _, p := range a.peers {
		p.access = services.Access{}
		a.applyRules(p)
	}
	a.afterwards(func() { a.api.Publish(api.Event{Type: "exposure"}) })
}

func (a *agent) announceServices(now time.Time) time.Time {
	return a.exposing.Flush(now, func(m exposure.Message) { a.view.Announce(m) })
}

func (a *agent) onReceipts(m exposure.Message) {
	for _, v := range a.exposing.Receive(m) {
		a.log.Warn("a border does not enforce all of this host's rules; the host's own filter still does", "domain", v.Domain, "outcome", v.Outcome, "reason", v.Reason)
		a.api.Publish(api.Event{Type: "exposure", Name: string(v.Domain), State: string(v.Outcome), Reason: v.Reason})
	}
}

func (a *agent) accessOf(p *peer) *services.Access {
	e := a.exposing
	if e.Filter == nil || !p.hasAgent() {
		return &services.Access{}
	}
	claimed, proved := p.claimed(), slices.SortedFunc(maps.Keys(p.proved), netip.Addr.Compare)
	if slices.Equal(claimed, p.access.Claimed) && slices.Equal(proved, p.access.Proved) {
		return &p.access
	}
	p.access = e.AccessOf(claimed, proved, p.everyEnd()[:len(claimed)])
	return &p.access
}

// claimed returns what its agent says that it has, or until it has said, what NRLS does.
func (p *peer) claimed() (addresses []netip.Addr) {
	for _, end := range p.everyEnd() {
		addresses = append(addresses, end.Addr)
	}
	if p.met() {
		return addresses[:min(len(addresses), len(p.far.Addresses))]
	}
	return addresses[:min(len(addresses), tipp.MaxHostChains)]
}

// servicesFor joins the rules of our listeners with those of what we expose to a peer.
func (a *agent) servicesFor(p *peer) []session.Service {
	list := a.services()
	for _, s := range a.accessOf(p).Services {
		if i := slices.IndexFunc(list, func(l session.Service) bool { return l.Socket == s.Socket }); i >= 0 {
			list[i].Rule.Confinement, list[i].Rule.Gamma = s.Rule.Confinement, cmp.Or(list[i].Rule.Gamma, s.Rule.Gamma)
		} else if len(list) < session.MaxServices {
			list = append(list, s)
		}
	}
	return list
}

// guides reports whether a channel is how a peer may reach a service that is confined.
func (a *agent) guides(p *peer, c *channel) bool {
	return !c.Ours && slices.Contains(a.accessOf(p).Guided, c.Service) && slices.ContainsFunc(c.policy, func(r choice.Rule) bool { return r.Region != nil })
}
