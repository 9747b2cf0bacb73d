package agent

import (
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/ordinary"
	"github.com/nira/nira/hostagent/internal/uplink"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/tipp"
)

// This file is a host with no border. Each of its uplinks is a chain of one domain.

const noUplink = `this machine has no IPv6 uplink; over IPv4 it can join a border by a tunnel: see "nira tunnel accept --help"`

func (a *agent) readUplinks() error {
	uplinks, err := kernel.Dump(a.machine.Read)
	links, _ := a.keeper.Links() // steer reports the error
	for _, u := range a.config.Uplinks {
		if _, exists := links[string(u.Interface)]; u.Interface != "" && !exists {
			a.log.Warn("there is no such interface yet; check the spelling", "interface", u.Interface)
		}
	}
	a.view = uplink.View{}
	a.onUplinks(uplinks)
	return err
}

func (a *agent) onUplinks(uplinks []ordinary.Uplink) {
	if a.connected && slices.Equal(uplinks, a.uplinks) {
		return
	}
	var chains []tipp.Chain
	for _, u := range uplinks {
		if !slices.Contains(a.uplinks, u) {
			a.log.Info("uplink", "name", u.Name, "prefix", u.Prefix, "router", u.Router, "deprecated", u.Deprecated, "problem", u.Problem)
		}
		// A deprecated prefix still works, and is left as a link that drains is.
		hop := tipp.Hop{MTU: max(minMTU, u.MTU), Draining: u.Deprecated}
		if u.Metered {
			hop.LinkTags = []string{choice.Metered}
		}
		if u.Problem == "" {
			chains = append(chains, tipp.Chain{Segment: addressing.Segment{Prefix: u.Prefix, Path: addressing.Path{u.Name}}, Hops: []tipp.Hop{hop}})
		}
	}
	if len(chains) == 0 && (!a.connected || len(a.view.Assignment.Chains) > 0) {
		a.log.Warn(noUplink)
	}
	a.uplinks, a.view.Assignment.Chains, a.connected, a.news, a.relocated = uplinks, chains, true, true, true
	a.api.Publish(api.Event{Type: "addresses"})
}

func (a *agent) uplinkOf(prefix netip.Prefix) *ordinary.Uplink {
	if i := slices.IndexFunc(a.uplinks, func(u ordinary.Uplink) bool { return u.Prefix == prefix }); i >= 0 {
		return &a.uplinks[i]
	}
	return nil
}

// widest stands for the one interface of a host that has a border.
func (a *agent) widest() kernel.Link {
	link := kernel.Link{Enabled: true, MTU: minMTU}
	for _, c := range a.view.Assignment.Chains {
		link.MTU = max(link.MTU, c.Hops[0].MTU)
	}
	return link
}

func (a *agent) describeUplinks(s *api.Status) {
	for _, u := range a.uplinks {
		n := api.Neighbour{Name: u.Name, Relationship: string(tipp.Provider), Interface: u.Interface, State: api.StateOf(u.Problem == ""), Reason: u.Problem, Prefixes: []netip.Prefix{u.Prefix}}
		switch {
		case u.Problem != "":
		case u.Deprecated:
			n.Reason = "its prefix is deprecated"
		case !u.Routed:
			n.Reason = "its interface has no default route, so the system's routes serve"
		}
		s.Neighbours = append(s.Neighbours, n)
	}
	if len(a.own) == 0 {
		s.Problem = noUplink
	}
}
