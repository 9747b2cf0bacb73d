package services

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/exposure"
)

// ChainOf finds an address's chain, if it is on our LAN, or is of a name in the rules.
func (e *Exposed) ChainOf(addr netip.Addr) (addressing.Segment, bool) {
	for _, c := range e.Chains {
		if c.Prefix.Contains(addr) {
			return c, true
		}
	}
	for _, places := range e.Places {
		if i := slices.IndexFunc(places, func(p exposure.Place) bool { return p.Own.Contains(addr) }); i >= 0 {
			return places[i].Segment, true
		}
	}
	return addressing.Segment{}, false
}

// Explain fills in what would become of a source's first packet to a port, at each of our addresses.
func (e *Exposed) Explain(x *api.Explanation, addresses []steering.Address, sources []choice.End) {
	m, standing := e.Table.Find(x.Port.Protocol, x.Port.First), e.Standing()
	x.Rule, x.Routes = m.Rule, []api.Fate{}
	for _, own := range addresses {
		for _, src := range sources {
			route, ok := addressing.Route(src.Segment, own.Segment)
			if len(src.Path) == 0 || own.Uplink != nil {
				route, ok = own.Path, own.Peering() != addressing.Global().Contains(src.Addr)
			}
			if !ok || own.Way != nil || src.Way != nil {
				continue
			}
			fate := api.Fate{Src: src.Addr, Dst: own.Addr, Path: route, Passes: AdmitsPlain(m.Scope, addresses, src.Addr, own.Addr)}
			if !fate.Passes {
				fate.DroppedBy = string(e.config.Name)
			}
			if i := slices.IndexFunc(standing, func(s exposure.Standing) bool { return s.Destination.Contains(own.Addr) }); i >= 0 && !own.Prefix.Contains(src.Addr) {
				if by, dropped := standing[i].Dropper(route, exposure.Packet{Src: src.Addr, Dst: own.Addr, Protocol: x.Port.Protocol, Port: x.Port.First}); dropped {
					fate.Passes, fate.DroppedBy = false, string(by)
				}
			}
			// Pairs that give the same domains are one route.
			if !slices.ContainsFunc(x.Routes, func(f api.Fate) bool { return f.Path.Equal(route) && f.DroppedBy == fate.DroppedBy }) {
				x.Routes, x.Passes = append(x.Routes, fate), x.Passes || fate.Passes
			}
		}
	}
	x.Reason = reasonOf(m, x)
}

func reasonOf(m exposure.Match, x *api.Explanation) string {
	switch {
	case len(x.Routes) == 0:
		return "it has no route to this host"
	case m.Rule == nil && x.Port.First == exposure.AgentPort:
		return "the agents' own port is always open"
	case m.Rule == nil && x.Passes:
		return "no rule has the port, and the host is open"
	case m.Rule == nil:
		return "no rule has the port, and the host is closed"
	case m.Rule.Block:
		return fmt.Sprintf("%s is blocked", m.Rule.Port)
	case x.Passes:
		return fmt.Sprintf("the rule for %s admits it", m.Rule.Port)
	case m.Region != nil && slices.ContainsFunc(x.Routes, func(f api.Fate) bool { return m.Sources.Has(f.Src) }):
		return fmt.Sprintf("no route from it is known to stay inside the region of %s", m.Rule.Port)
	}
	return fmt.Sprintf("it is not among the sources of %s", m.Rule.Port)
}
