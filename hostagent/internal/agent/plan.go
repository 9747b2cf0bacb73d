package agent

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/cgroup"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/valley"
)

// steer makes the kernel do as the agent has decided.
func (a *agent) steer() {
	a.stale, a.relocated = false, false
	links, err := a.keeper.Links()
	if err == nil {
		link := links[string(a.config.Interface)]
		if a.machine != nil {
			link = a.widest()
		}
		var known []valley.Way
		for _, p := range a.peers {
			known = append(known, waysOf(p.ends)...)
		}
		a.detour.SetWays(waysOf(a.ownEnds()), known, link.MTU)
		a.mtu, err = link.MTU, a.keeper.Apply(a.plan(link).State())
	}
	if a.steered = err == nil; err != nil {
		a.log.Error("the kernel refused part of the agent's state; trying again", "error", err)
	}
}

func waysOf(ends []choice.End) (ways []valley.Way) {
	for _, end := range ends {
		if end.Way != nil {
			ways = append(ways, end.Way.Way)
		}
	}
	return ways
}

func (a *agent) plan(link kernel.Link) steering.Plan {
	plan := steering.Plan{
		Link: link, Border: a.view.Border, TUN: a.device.Index, Detour: a.detour.Index, Identity: a.identity, Addresses: a.own, Walled: a.machine != nil,
		Servers: a.nrls.Servers, Exposure: a.exposing.Filter, Muted: a.muted, Sockets: map[steering.Owner]steering.Class{},
	}
	for _, b := range slices.Backward(a.bindings) { // so that "nira run" inside another wins
		class := a.classes[b.Class]
		if b.Group != "" {
			plan.Matches = append(plan.Matches, steering.Match{Class: class.id, Groups: []cgroup.ID{b.GroupID}})
		} else {
			plan.Sockets[b.Owner()] = class.id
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
	for _, class := range a.classes {
		if class.rule.Hard() {
			plan.Hard = append(plan.Hard, class.id)
		}
	}
	provers := map[netip.Addr]*peer{}
	for _, p := range a.peers {
		for addr := range p.proved {
			provers[addr] = p
		}
	}
	for _, p := range a.sortedPeers() {
		plan.Peers = append(plan.Peers, a.planPeer(p, link.MTU, provers))
	}
	return plan
}

// planPeer gives a peer's word no power over another host's plain address. One that
// it has proved is its own, and one that NRLS lists for a name that we asked for is
// taken to be, though its rules then steer it only if no other agent has proved it.
func (a *agent) planPeer(p *peer, mtu int, provers map[netip.Addr]*peer) steering.Peer {
	listed := func(addr netip.Addr) bool { return provers[addr] == p || !p.stranger && p.publishes(addr) }
	peer := steering.Peer{Identity: p.identity, MTU: mtu, Audiences: a.accessOf(p).Audiences}
	for _, pin := range p.pins {
		// A plan may come before the chooser has heard that an address is gone.
		held := slices.ContainsFunc(a.own, func(own steering.Address) bool { return own.Addr == pin.Src })
		if held && listed(pin.Dst) && (provers[pin.Dst] == p || provers[pin.Dst] == nil) {
			peer.Pins = append(peer.Pins, pin)
		}
	}
	allow := func(class steering.Class, policy choice.Policy) {
		if policy.Hard() && peer.Allowed == nil {
			peer.Allowed = map[steering.Class][]choice.Pair{}
		}
		if policy.Hard() {
			peer.Allowed[class] = p.allowedPairs(policy, func(pair choice.Pair) bool { return listed(pair.Dst) && !policy.Sealed() })
		}
	}
	allow(0, p.terms)
	for _, class := range a.classes {
		allow(class.id, choice.Policy{class.rule})
	}
	for _, profile := range a.profiles.Profiles {
		if p.namedByFlow(profile) {
			peer.Named = append(peer.Named, a.classes[profileKey(profile)].id)
		}
	}
	if len(peer.Allowed) > 0 {
		for _, end := range p.everyEnd() {
			// A new address that it has only claimed is closed until it is proved.
			if listed(end.Addr) || !p.stranger && provers[end.Addr] == nil {
				peer.Addresses = append(peer.Addresses, end.Addr)
			}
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
	planned := steering.Channel{Number: c.Number, Ours: c.Ours && (exists || c.Class == ""), Class: class.id, MTU: c.mtu, Ruled: !c.Ours && c.Rule.Hard(), Sealed: c.policy.Sealed()}
	if planned.Ours || !c.Ours {
		planned.Service, planned.Guided = c.Service, a.guides(p, c)
	}
	planned.Accepted = p.allowedPairs(c.policy, func(pair choice.Pair) bool { return p.proved[pair.Dst] })
	if c.tunnelled() { // larger packets still pass, in pieces
		planned.MTU = max(minMTU, min(c.mtu, cmp.Or(a.mtu, c.mtu))-session.PacketOverhead)
	} else if len(c.carriers) > 0 {
		planned.Rewrite = c.carriers[0]
	}
	if slices.Contains(planned.Accepted, c.fresh.route()) {
		planned.Fresh, planned.OnFresh = c.fresh.locators(), c.fresh.InUse && c.fresh.route() == planned.Rewrite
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
