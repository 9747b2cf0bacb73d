package agent

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/reach"
)

// This file says what would become of a source's first packet to a port.

func (a *agent) serveExplanation(c *gin.Context) (any, error) {
	var x api.Explanation
	if err := errors.Join(x.Source.UnmarshalText([]byte(c.Query("source"))), x.Port.UnmarshalText([]byte(c.Query("port")))); err != nil {
		return nil, api.Errorf(http.StatusBadRequest, "%v", err)
	} else if x.Port = x.Port.Each()[0]; x.Port.First != x.Port.Last {
		return nil, api.Errorf(http.StatusBadRequest, "%s is a range; give one port", x.Port)
	} else if err := a.config.CheckRule(exposure.Rule{Port: exposure.Port(0, 1), From: []exposure.Source{x.Source}}); err != nil {
		return nil, api.Errorf(http.StatusNotFound, "%v", err)
	}
	var ends []choice.End
	prefix, literal := x.Source.Prefix()
	if !literal {
		found, failures := a.lookUpSources(c.Request.Context(), []exposure.Source{x.Source})
		if err := sourceFailure(x.Source, failures[x.Source.Fold()]); err != nil {
			return nil, err
		}
		ends = reach.Ends(found[x.Source.Fold()])
	}
	err := a.loop.Call(func() {
		if literal {
			ends = []choice.End{a.endOf(prefix.Addr())}
		}
		a.explain(&x, ends)
	})
	return x, err
}

// endOf finds an address's chain, if it is on our LAN, is a peer's, or is of a name in the rules.
func (a *agent) endOf(addr netip.Addr) choice.End {
	for _, c := range a.exposing.chains {
		if c.Prefix.Contains(addr) {
			return choice.End{Addr: addr, Segment: c}
		}
	}
	for _, places := range a.exposing.places {
		if i := slices.IndexFunc(places, func(p exposure.Place) bool { return p.Own.Contains(addr) }); i >= 0 {
			return choice.End{Addr: addr, Segment: places[i].Segment}
		}
	}
	for _, p := range a.peers {
		if i := slices.IndexFunc(p.ends, func(e choice.End) bool { return e.Addr == addr }); i >= 0 {
			return p.ends[i]
		}
	}
	return choice.End{Addr: addr}
}

func (a *agent) explain(x *api.Explanation, sources []choice.End) {
	m, standing := a.exposing.table.Find(x.Port.Protocol, x.Port.First), a.exposing.Standing()
	x.Rule, x.Routes = m.Rule, []api.Fate{}
	for _, own := range a.own {
		for _, src := range sources {
			route, ok := addressing.Route(src.Segment, own.Segment)
			if len(src.Path) == 0 || own.Uplink != nil {
				route, ok = own.Path, own.Peering() != addressing.Global().Contains(src.Addr)
			}
			if !ok || own.Way != nil || src.Way != nil {
				continue
			}
			fate := api.Fate{Src: src.Addr, Dst: own.Addr, Path: route, Passes: a.admitsPlain(m.Scope, src.Addr, own.Addr)}
			if !fate.Passes {
				fate.DroppedBy = string(a.config.Name)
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
