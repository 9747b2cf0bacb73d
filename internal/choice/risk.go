package choice

import (
	"fmt"
	"math"

	"github.com/nira/nira/addressing"
)

// This file is the risk of a route, and its balance against cost.

// gammaSteps is how finely γ is read. Scores are then whole, so equal routes tie exactly.
const gammaSteps = 1_000_000

// Risks has a user's own for some domains, by their folded names.
type Risks map[addressing.Domain]uint32

// Apply puts them in place of what those domains declare, in the routes, and returns those.
func (overrides Risks) Apply(routes []Route) []Route {
	for i := 0; len(overrides) > 0 && i < len(routes); i++ {
		routes[i].Risk = overrides.total(routes[i])
	}
	return routes
}

func (overrides Risks) total(r Route) (sum uint64) {
	for i, d := range r.Path {
		// An ordinary uplink may have the name of a domain in the far half.
		if risk, given := overrides[d.Fold()]; given && r.Path.Index(d) == i {
			sum += uint64(risk)
		} else if r.declared != nil {
			sum += uint64(r.declared[i])
		}
	}
	return sum
}

// declare notes the risk of each domain that a route crosses. The one where it turns is on
// both chains. If they disagree the higher counts, so that both hosts reckon the same.
func (r *Route) declare(ends ...End) {
	for _, end := range ends {
		for i, hop := range end.Hops {
			if hop.Risk == 0 || !r.Path.Contains(end.Path[i]) {
				continue
			} else if r.declared == nil {
				r.declared = make([]uint32, len(r.Path))
			}
			at := r.Path.Index(end.Path[i])
			r.declared[at] = max(r.declared[at], hop.Risk)
		}
	}
	for _, risk := range r.declared {
		r.Risk += uint64(risk)
	}
}

// balance is γ·cost + (1 − γ)·risk. Neither sum passes 2^38, so nothing overflows.
func balance(rule Rule) criterion {
	weight := int64(math.Round(*rule.Gamma * gammaSteps))
	return criterion{
		fmt.Sprintf("it has the least cost and risk, at the gamma of %v in %s", *rule.Gamma, rule.Source),
		func(r *candidate) int64 { return weight*int64(r.Cost) + (gammaSteps-weight)*int64(r.Risk) },
	}
}
