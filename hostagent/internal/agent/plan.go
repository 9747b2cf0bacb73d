package agent

import (
	"slices"

	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/cgroup"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/kernel"
)

// steer makes the kernel do as the agent has decided.
func (a *agent) steer() {
	a.stale, a.relocated = false, false
	links, err := a.keeper.Links()
	if err == nil {
		err = a.keeper.Apply(a.plan(links[string(a.config.Interface)]).State())
	}
	if a.steered = err == nil; err != nil {
		a.log.Error("the kernel refused part of the agent's state; trying again", "error", err)
	}
}

func (a *agent) plan(link kernel.Link) steering.Plan {
	plan := steering.Plan{
		Link: link, Border: a.view.Border, TUN: a.device.Index, Identity: a.identity, Addresses: a.own,
		Servers: a.nrls.Servers, Sockets: map[steering.Owner]steering.Class{},
	}
	for _, b := range slices.Backward(a.bindings) { // so that "nira run" inside another wins
		class := a.classes[b.Class]
		if b.Group != "" {
			plan.Matches = append(plan.Matches, steering.Match{Class: class.id, Groups: []cgroup.ID{b.GroupID}})
		} else {
			plan.Sockets[b.owner()] = class.id
		}
		if b.Listening && class.rule.Hard() {
			plan.Guarded = append(plan.Guarded, b.Socket)
		}
	}
	for _, profile := range a.profiles.Profiles {
		m := steering.Match{Class: a.classes[profileKey(profile)].id, Named: len(profile.Match.Names) > 0, Ports: profile.Match.Ports, Users: profile.Match.Users}
		for _, g := range profile.Match.Cgroups {
			m.Groups = append(m.Groups, a.profiles.Groups[g]) // the zero ID matches nothing
		}
		if profile.Match.ByFlow() {
			plan.Matches = append(plan.Matches, m)
		}
	}
	for _, p := range a.sortedPeers() {
		plan.Peers = append(plan.Peers, a.planPeer(p, link.MTU))
	}
	return plan
}

func (a *agent) planPeer(p *peer, mtu int) steering.Peer {
	peer := steering.Peer{Pins: p.pins, Identity: p.identity, MTU: mtu}
	allow := func(class steering.Class, policy choice.Policy) {
		if policy.Hard() && peer.Allowed == nil {
			peer.Allowed = map[steering.Class][]choice.Pair{}
		}
		if policy.Hard() {
			peer.Allowed[class] = p.allowedPairs(policy, func(choice.Pair) bool { return true })
		}
	}
	allow(0, p.terms)
	for _, class := range a.classes {
		allow(class.id, choice.Policy{class.rule})
	}
	for _, profile := range a.profiles.Profiles {
		if profile.Match.ByFlow() && profile.Match.Covers(p.name) {
			peer.Named = append(peer.Named, a.classes[profileKey(profile)].id)
		}
	}
	if len(peer.Allowed)+len(peer.Named) > 0 {
		for _, end := range p.everyEnd() {
			peer.Addresses = append(peer.Addresses, end.Addr)
		}
	}
	for _, s := range p.far.Services {
		peer.Services = append(peer.Services, s.Socket)
	}
	for _, c := range p.channels {
		if c.Number == 0 {
			continue
		}
		planned := a.planChannel(p, c)
		if peer.Channels = append(peer.Channels, planned); len(c.carriers) > 0 {
			peer.MTU = min(peer.MTU, planned.MTU)
		}
	}
	return peer
}

func (a *agent) planChannel(p *peer, c *channel) steering.Channel {
	class, exists := a.classes[c.Class]
	planned := steering.Channel{Number: c.Number, Ours: c.Ours && (exists || c.Class == ""), Class: class.id, MTU: c.mtu}
	if planned.Ours || !c.Ours {
		planned.Service = c.Service
	}
	planned.Accepted = p.allowedPairs(c.policy, func(pair choice.Pair) bool { return p.proved[pair.Dst] })
	if c.tunnelled() { // larger packets still pass, in pieces
		planned.MTU = max(minMTU, c.mtu-session.PacketOverhead)
	} else if len(c.carriers) > 0 {
		planned.Rewrite = c.carriers[0]
	}
	return planned
}

func (p *peer) allowedPairs(policy choice.Policy, keep func(choice.Pair) bool) (pairs []choice.Pair) {
	for _, route := range p.routes {
		if policy.Forbids(route) != "" {
			continue
		}
		for _, pair := range route.Pairs {
			if keep(pair) {
				pairs = append(pairs, pair)
			}
		}
	}
	return pairs
}
