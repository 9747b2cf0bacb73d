package core

import (
	"context"
	"net/netip"

	gobgp "github.com/osrg/gobgp/v4/api"
	"github.com/osrg/gobgp/v4/pkg/server"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
)

const (
	accept, reject = gobgp.RouteAction_ROUTE_ACTION_ACCEPT, gobgp.RouteAction_ROUTE_ACTION_REJECT
	imports        = gobgp.PolicyDirection_POLICY_DIRECTION_IMPORT
	exports        = gobgp.PolicyDirection_POLICY_DIRECTION_EXPORT
	// shutdown is the community of RFC 8326, which asks for a route to be used last.
	shutdown = "65535:0"
)

func named(set string) *gobgp.MatchSet {
	return &gobgp.MatchSet{Type: gobgp.MatchSet_TYPE_ANY, Name: set}
}

func prefixSet(name string, prefixes ...netip.Prefix) *gobgp.DefinedSet {
	set := &gobgp.DefinedSet{DefinedType: gobgp.DefinedType_DEFINED_TYPE_PREFIX, Name: name}
	for _, p := range prefixes {
		set.Prefixes = append(set.Prefixes, &gobgp.Prefix{IpPrefix: p.String(), MaskLengthMin: uint32(p.Bits()), MaskLengthMax: uint32(max(p.Bits(), addressing.MaxPrefixBits))})
	}
	return set
}

// policyOf takes only what each neighbour's filter allows and is not part of our prefix, and
// passes on only our own unless the domain gives transit.
func policyOf(plan Plan) *gobgp.SetPoliciesRequest {
	in, out := &gobgp.Policy{Name: imports.String()}, &gobgp.Policy{Name: exports.String()}
	r := &gobgp.SetPoliciesRequest{Policies: []*gobgp.Policy{in, out}, DefinedSets: []*gobgp.DefinedSet{
		prefixSet("own", plan.Prefix), prefixSet("global", addressing.Global()),
		{DefinedType: gobgp.DefinedType_DEFINED_TYPE_COMMUNITY, Name: "shutdown", List: []string{shutdown}},
	}}
	add := func(to *gobgp.Policy, name string, when *gobgp.Conditions, then *gobgp.Actions) {
		to.Statements = append(to.Statements, &gobgp.Statement{Name: name, Conditions: when, Actions: then})
	}
	last := &gobgp.Actions{LocalPref: &gobgp.LocalPrefAction{Value: 1}} // 0 would mean no change
	add(in, "originated", &gobgp.Conditions{RouteType: gobgp.Conditions_ROUTE_TYPE_LOCAL}, &gobgp.Actions{RouteAction: accept})
	add(in, "hijacked", &gobgp.Conditions{PrefixSet: named("own")}, &gobgp.Actions{RouteAction: reject})
	add(in, "shutting down", &gobgp.Conditions{CommunitySet: named("shutdown")}, last)
	for _, n := range plan.Neighbours {
		name := "from " + string(n.Name)
		addresses := &gobgp.DefinedSet{DefinedType: gobgp.DefinedType_DEFINED_TYPE_NEIGHBOR, Name: name}
		for _, l := range n.Links() {
			addresses.List = append(addresses.List, peer{Link: l}.address())
		}
		r.DefinedSets = append(r.DefinedSets, addresses, prefixSet(name, config.OrGlobal(n.Accept)...))
		if plan.Draining[n.Name.Fold()] {
			add(in, "drained "+name, &gobgp.Conditions{NeighborSet: named(name)}, last)
			add(out, "draining "+name, &gobgp.Conditions{NeighborSet: named(name)},
				&gobgp.Actions{Community: &gobgp.CommunityAction{Type: gobgp.CommunityAction_TYPE_ADD, Communities: []string{shutdown}}})
		}
		add(in, name, &gobgp.Conditions{NeighborSet: named(name), PrefixSet: named(name)}, &gobgp.Actions{RouteAction: accept})
	}
	add(out, "announced", &gobgp.Conditions{PrefixSet: named("own")}, &gobgp.Actions{RouteAction: accept})
	if plan.Transit {
		add(out, "transit", &gobgp.Conditions{PrefixSet: named("global")}, &gobgp.Actions{RouteAction: accept})
	}
	return r
}

// assign puts the two policies in force. That outlasts their replacement.
func assign(ctx context.Context, s *server.BgpServer) error {
	for _, direction := range []gobgp.PolicyDirection{imports, exports} {
		assignment := &gobgp.PolicyAssignment{Name: "global", Direction: direction, Policies: []*gobgp.Policy{{Name: direction.String()}}, DefaultAction: reject}
		if err := s.AddPolicyAssignment(ctx, &gobgp.AddPolicyAssignmentRequest{Assignment: assignment}); err != nil {
			return err
		}
	}
	return nil
}
