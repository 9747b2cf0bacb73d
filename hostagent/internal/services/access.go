package services

import (
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/exposure"
)

// Access is what the rules let a peer's identity do.
type Access struct {
	Claimed, Proved []netip.Addr // for which the rest was worked out
	Audiences       []steering.Audience
	// Services have a rule for its routes, and it may reach the Guided ones only under that.
	Services []session.Service
	Guided   []session.Socket
}

// AccessOf needs a Filter. The ends are those of the addresses that the peer claims.
func (e *Exposed) AccessOf(claimed, proved []netip.Addr, ends []choice.End) Access {
	access := Access{Claimed: claimed, Proved: proved}
	for scope, id := range e.Filter.Audiences {
		if !scope.Sources.All() && slices.ContainsFunc(proved, scope.Sources.Has) {
			access.Audiences = append(access.Audiences, id)
		}
	}
	for _, m := range e.Table.Matches {
		if m.First != m.Last || m.Value.Rule == nil || len(access.Services) == session.MaxServices {
			continue
		}
		// Nobody is told of a service that they may not reach.
		socket, rule := session.Socket{Protocol: m.Protocol, Port: m.First}, guidance(m.Value, ends)
		if !rule.IsZero() && e.Reaches(m.Value.Scope, claimed...) {
			access.Services = append(access.Services, session.Service{Socket: socket, Rule: rule})
			if m.Value.Region != nil && e.Reaches(m.Value.Scope, proved...) {
				access.Guided = append(access.Guided, socket)
			}
		}
	}
	return access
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

// Reaches reports whether one of some addresses is in a scope, on any of our chains.
func (e *Exposed) Reaches(s *exposure.Scope, addresses ...netip.Addr) bool {
	if s.Region == nil {
		return s.Sources.All() || slices.ContainsFunc(addresses, s.Sources.Has)
	}
	return slices.ContainsFunc(e.Chains, func(c addressing.Segment) bool { return slices.ContainsFunc(addresses, s.To(c).Has) })
}

// AdmitsPlain is the host's filter, for a packet that no agent has sent.
func AdmitsPlain(s *exposure.Scope, addresses []steering.Address, src, dst netip.Addr) bool {
	if s.Region == nil {
		return s.Sources.Has(src)
	}
	return slices.ContainsFunc(addresses, func(own steering.Address) bool {
		return own.Addr == dst && own.Way == nil && s.To(own.Segment).Has(src)
	})
}
