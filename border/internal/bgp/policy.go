package bgp

import (
	"context"
	"net/netip"

	gobgp "github.com/osrg/gobgp/v4/api"

	"github.com/nira/nira/addressing"
)

// setPolicy takes only global prefixes that are not part of ours, and passes on
// only our own unless the domain gives transit.
func (s *Speaker) setPolicy(ctx context.Context) error {
	for name, prefix := range map[string]netip.Prefix{"own": s.core.Prefix, "global": addressing.Global()} {
		longest := uint32(addressing.MaxPrefixBits)
		set := &gobgp.DefinedSet{DefinedType: gobgp.DefinedType_DEFINED_TYPE_PREFIX, Name: name, Prefixes: []*gobgp.Prefix{
			{IpPrefix: prefix.String(), MaskLengthMin: uint32(prefix.Bits()), MaskLengthMax: longest},
		}}
		if err := s.server.AddDefinedSet(ctx, &gobgp.AddDefinedSetRequest{DefinedSet: set}); err != nil {
			return err
		}
	}
	const accept, reject = gobgp.RouteAction_ROUTE_ACTION_ACCEPT, gobgp.RouteAction_ROUTE_ACTION_REJECT
	statement := func(name string, when *gobgp.Conditions, action gobgp.RouteAction) *gobgp.Statement {
		return &gobgp.Statement{Name: name, Conditions: when, Actions: &gobgp.Actions{RouteAction: action}}
	}
	in := func(set string) *gobgp.Conditions {
		return &gobgp.Conditions{PrefixSet: &gobgp.MatchSet{Type: gobgp.MatchSet_TYPE_ANY, Name: set}}
	}
	imports := []*gobgp.Statement{
		statement("originated", &gobgp.Conditions{RouteType: gobgp.Conditions_ROUTE_TYPE_LOCAL}, accept),
		statement("hijacked", in("own"), reject),
		statement("learned", in("global"), accept),
	}
	exports := []*gobgp.Statement{statement("announced", in("own"), accept)}
	if s.core.Transit {
		exports = append(exports, statement("transit", in("global"), accept))
	}
	for direction, statements := range map[gobgp.PolicyDirection][]*gobgp.Statement{
		gobgp.PolicyDirection_POLICY_DIRECTION_IMPORT: imports, gobgp.PolicyDirection_POLICY_DIRECTION_EXPORT: exports,
	} {
		policy := &gobgp.Policy{Name: direction.String(), Statements: statements}
		if err := s.server.AddPolicy(ctx, &gobgp.AddPolicyRequest{Policy: policy}); err != nil {
			return err
		}
		assignment := &gobgp.PolicyAssignment{Name: "global", Direction: direction, Policies: []*gobgp.Policy{policy}, DefaultAction: reject}
		if err := s.server.AddPolicyAssignment(ctx, &gobgp.AddPolicyAssignmentRequest{Assignment: assignment}); err != nil {
			return err
		}
	}
	return nil
}
