package agent

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/tipp"
)

// This file describes the agent's state to people.

func (p *peer) choice() api.Choice { return api.ChoiceOf(string(p.name), p.chosen) }

func (a *agent) choices() []api.Choice {
	var choices []api.Choice
	for _, p := range a.peers {
		if !p.chosen.IsZero() {
			choices = append(choices, p.choice())
		}
	}
	slices.SortFunc(choices, func(x, y api.Choice) int { return cmp.Compare(x.Name, y.Name) })
	return choices
}

func (a *agent) describe(p *peer, c *channel) api.Routes {
	routes := api.NewRoutes(p.choice(), &c.chooser, p.ends, slices.Concat(a.down, p.far.Down), a.mtu)
	routes.Identity, routes.KeyTrust, routes.Profile = p.identity, keyTrust(p.host), c.profile()
	if routes.Refused = p.refusals(); p.hasAgent() {
		routes.SealedBy = c.policy.SealedBy()
	}
	routes.ExplainUnverified(a.verdicts.Unverified, p.verdicts.Unverified)
	routes.Unknown = a.unknown(append(choice.Policy{c.Rule}, p.terms...), p)
	if problem := a.problem(p, c); problem != nil {
		routes.Problem = problem.Error()
	} else if a.walledOff(p) {
		routes.Why += "; but no connection can outlive it, since " + cannotMeet
	}
	return routes
}

// unknown returns the domains that some rules name, and that neither our chains nor
// some peers' have.
func (a *agent) unknown(rules choice.Policy, peers ...*peer) (unknown addressing.Path) {
	ends := a.ownEnds()
	for _, p := range peers {
		ends = append(ends, p.ends...)
	}
	for _, rule := range rules {
		for _, d := range slices.Concat(rule.Require.Domains, rule.Prefer.Domains, rule.Avoid.Domains) {
			if !unknown.Contains(d) && !slices.ContainsFunc(ends, func(e choice.End) bool { return e.Path.Contains(d) || e.Peer.Is(d) }) {
				unknown = append(unknown, d)
			}
		}
	}
	return unknown
}

// problem says why no route of a channel works, or returns nil.
func (a *agent) problem(p *peer, c *channel) error {
	routes := c.chooser.Routes()
	var rules []string // that forbid a route which might work
	for _, r := range routes {
		if r.Forbidden != "" && r.State != tipp.Down && !slices.Contains(rules, r.Forbidden) {
			rules = append(rules, r.Forbidden)
		}
	}
	var why string
	switch {
	case c.policy.Sealed() && !p.hasAgent():
		why = "a rule asks for sealed packets, and it runs no agent; change the rule"
	case slices.ContainsFunc(routes, func(r choice.Status) bool { return r.Forbidden == "" && r.State == tipp.Up }):
		return nil
	case len(a.own) == 0 && a.machine != nil:
		why = noUplink
	case len(a.own) == 0:
		why = `this host has no address yet; see "nira status"`
	case len(routes) == 0:
		why = "none of its segments joins one of ours; one of the two hosts needs a provider that reaches the Core"
	case len(rules) > 0:
		why = fmt.Sprintf("every route that works is forbidden: %s; change the rule", strings.Join(rules, ", and "))
	case a.walledOff(p):
		why = cannotMeet
	default:
		why = fmt.Sprintf(`of %d, none answers; check that the host is running, and the links in "nira status"`, len(routes))
	}
	return fmt.Errorf("no working route to %s: %s", p.name, why)
}

func (a *agent) serveStatus(context.Context) (s api.Status, err error) {
	a.reloadProfiles()
	err = a.settle(func(time.Time) error { s = a.status(); return nil })
	return s, err
}

func (a *agent) status() api.Status {
	s := api.NewStatus("agent", a.view.Assignment.Chains, a.view.UpGraph, a.address)
	s.Name, s.Key, s.Identity = string(a.config.Name), keys.PublicOf(a.config.Key).String(), a.identity
	s.Servers, s.Choices, s.Policy = a.publisher.Status(), a.choices(), &api.Policy{File: a.config.PolicyFile, Profiles: []string{}}
	if a.describeTrust(&s); a.machine != nil {
		a.describeUplinks(&s)
	} else {
		s.Neighbours = append(s.Neighbours, a.describeBorder())
	}
	for _, profile := range a.profiles.Profiles {
		s.Policy.Profiles = append(s.Policy.Profiles, string(profile.Name))
	}
	if a.profiles.Err != nil {
		s.Policy.Error = a.profiles.Err.Error()
	}
	for _, p := range a.sortedPeers() {
		for _, c := range p.channels {
			if c.Number != 0 {
				s.Channels = append(s.Channels, a.describeChannel(p, c))
			}
		}
	}
	return s
}

func (a *agent) describeBorder() api.Neighbour {
	border := api.Neighbour{Name: cmp.Or(a.view.Domain, "border"), Relationship: string(tipp.Border), Interface: string(a.config.Interface), State: tipp.Up}
	if links, _ := a.keeper.Links(); !links[border.Interface].Up {
		border.State, border.Reason = tipp.Down, cmp.Or(a.tunnels.Troubles()[a.config.Interface], api.NoCarrier(border.Interface))
	} else if !a.connected {
		border.State, border.Reason = tipp.Down, cmp.Or(a.lost, "no border has answered on this interface")
	}
	return border
}

func (a *agent) describeChannel(p *peer, c *channel) api.Channel {
	listed := api.Channel{Name: string(p.name), Identity: p.identity, Number: int(c.Number), Ours: c.Ours, Profile: c.profile(), Rule: c.Rule, InUDP: c.tunnelled(), Sealed: c.policy.Sealed(), Refused: p.refusals(), Paths: []addressing.Path{}}
	for _, route := range c.chooser.Carriers() {
		listed.Paths, listed.MTU = append(listed.Paths, route.Path), min(c.mtu, a.mtu)
	}
	switch {
	case len(listed.Paths) == 0 || c.chooser.Stranded():
		listed.Problem = fmt.Sprint(a.problem(p, c))
	case a.walledOff(p):
		listed.Problem = cannotMeet
	case p.failure != nil:
		listed.Problem = "its agent cannot be reached: " + p.failure.Error()
	}
	return listed
}

// nameOf answers a reverse lookup of an identity.
func (a *agent) nameOf(addr netip.Addr) (name config.Name) {
	_ = a.loop.Call(func() { // if the agent is stopping, there is none
		if p := a.identities[addr]; addr == a.identity {
			name = a.config.Name
		} else if p != nil {
			name = config.Name(p.host.Name)
		}
	})
	return name
}
