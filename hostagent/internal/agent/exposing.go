package agent

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/nrls"
	"github.com/nira/nira/tipp"
)

// This file turns the host's rules into its filter, its announcements, and what each peer may do.

type exposing struct {
	*exposure.Announcer
	given exposure.Rules // by command
	rules exposure.Rules // with those of the configuration
	names map[exposure.Source]nrls.Host
	// doubted wakes the lookups, when a peer shows that they may be out of date.
	doubted   chan struct{}
	ephemeral exposure.Ports
	discovery uint16

	places exposure.Places
	chains []addressing.Segment // for which the rest was made
	table  exposure.Table
	filter *steering.Exposure // nil if there are no rules
	stale  bool
}

// withConfigured adds the file's rules, which win.
func (a *agent) withConfigured(given exposure.Rules) exposure.Rules {
	given.Closed = given.Closed || a.config.Expose.Closed
	return given.With(a.config.Expose.Services)
}

func (a *agent) lanChains() (chains []addressing.Segment) {
	for _, c := range a.view.Assignment.Chains {
		chains = append(chains, c.Segment)
	}
	return chains
}

// recompose follows a change to the rules, to what their names stand for, or to our addresses.
func (a *agent) recompose(now time.Time, news bool) {
	e := &a.exposing
	if !e.stale && (!news || e.filter == nil || slices.EqualFunc(e.chains, a.lanChains(), addressing.Segment.Equal)) {
		return
	}
	e.stale, e.chains, e.places, a.stale = false, a.lanChains(), a.placesOf(e.names), true
	if e.table, e.filter = exposure.Resolve(e.rules, e.places, a.view.Domain), nil; !e.rules.IsZero() {
		e.filter = steering.Expose(e.table, a.own, e.discovery)
	}
	if a.machine == nil {
		e.Set(now, e.table, e.chains, a.view.Assignment.Block, e.ephemeral)
	}
	for _, p := range a.peers {
		p.access = access{}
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

// access is what the rules let a peer's identity do.
type access struct {
	claimed, proved []netip.Addr // for which the rest was worked out
	audiences       []steering.Audience
	// services have a rule for its routes, and it may reach the guided ones only under that.
	services []session.Service
	guided   []session.Socket
}

func (a *agent) accessOf(p *peer) *access {
	e := &a.exposing
	if e.filter == nil || !p.hasAgent() {
		return &access{}
	}
	claimed, proved := p.claimed(), slices.SortedFunc(maps.Keys(p.proved), netip.Addr.Compare)
	if slices.Equal(claimed, p.access.claimed) && slices.Equal(proved, p.access.proved) {
		return &p.access
	}
	p.access = access{claimed: claimed, proved: proved}
	ends := p.everyEnd()[:len(claimed)]
	for scope, id := range e.filter.Audiences {
		if !scope.Sources.All() && slices.ContainsFunc(proved, scope.Sources.Has) {
			p.access.audiences = append(p.access.audiences, id)
		}
	}
	for _, m := range e.table.Matches {
		if m.First != m.Last || m.Value.Rule == nil || len(p.access.services) == session.MaxServices {
			continue
		}
		// Nobody is told of a service that they may not reach.
		socket, rule := session.Socket{Protocol: m.Protocol, Port: m.First}, guidance(m.Value, ends)
		if !rule.IsZero() && a.reaches(m.Value.Scope, claimed...) {
			p.access.services = append(p.access.services, session.Service{Socket: socket, Rule: rule})
			if m.Value.Region != nil && a.reaches(m.Value.Scope, proved...) {
				p.access.guided = append(p.access.guided, socket)
			}
		}
	}
	return &p.access
}

// guidance keeps a peer to the routes that the borders will pass. A way counts as the address that it leads to.
func guidance(m exposure.Match, ends []choice.End) choice.Rule {
	rule := choice.Rule{Gamma: m.Rule.Gamma, Confinement: choice.Confinement{Region: m.Region}}
	for _, end := range ends {
		if m.Sources.Has(end.Addr) || end.Way != nil && m.Sources.Has(end.Way.Host) {
			rule.Openers = append(rule.Openers, end.Addr)
		}
	}
	if len(rule.Openers) == len(ends) {
		rule.Openers = nil
	}
	return rule
}

// reaches reports whether one of some addresses is in a scope, on any of our chains.
func (a *agent) reaches(s *exposure.Scope, addresses ...netip.Addr) bool {
	if s.Region == nil {
		return s.Sources.All() || slices.ContainsFunc(addresses, s.Sources.Has)
	}
	return slices.ContainsFunc(a.exposing.chains, func(c addressing.Segment) bool { return slices.ContainsFunc(addresses, s.To(c).Has) })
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
	for _, s := range a.accessOf(p).services {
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
	return !c.Ours && slices.Contains(a.accessOf(p).guided, c.Service) && slices.ContainsFunc(c.policy, func(r choice.Rule) bool { return r.Region != nil })
}
