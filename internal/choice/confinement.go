package choice

import (
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
)

// Confinement is the part of a service's rule that keeps to the routes on which its host has exposed it. It is hard.
type Confinement struct {
	// Region has all the domains that a route may cross.
	Region addressing.Path `json:"region,omitempty"`
	// Openers has the addresses that the end which opens the connections may use.
	Openers []netip.Addr `json:"openers,omitempty"`
}

func (c Confinement) confines() bool { return len(c.Region)+len(c.Openers) > 0 }

// excludes says why a route is outside. Either host may ask, so the opener may be at either end.
func (c Confinement) excludes(r Route) string {
	if i := slices.IndexFunc(r.Path, func(d addressing.Domain) bool { return !c.Region.Contains(d) }); i >= 0 && len(c.Region) > 0 {
		return "confines the service to a region without " + string(r.Path[i])
	} else if len(c.Openers) > 0 && !slices.ContainsFunc(r.Pairs, c.admits) {
		return "does not expose the service to this route's source"
	}
	return ""
}

// admits reports whether a pair has one of the Openers, if there are any.
func (c Confinement) admits(p Pair) bool {
	return len(c.Openers) == 0 || slices.Contains(c.Openers, p.Src) || slices.Contains(c.Openers, p.Dst)
}

// fit returns a route with an admitted pair first, if it has one. A border judges the source, and not the domains.
func (p Policy) fit(r Route) Route {
	admitted := func(pair Pair) bool {
		return !slices.ContainsFunc(p, func(rule Rule) bool { return !rule.admits(pair) })
	}
	if i := slices.IndexFunc(r.Pairs, admitted); i > 0 {
		r.Pairs = slices.Concat(r.Pairs[i:i+1], r.Pairs[:i], r.Pairs[i+1:])
	}
	return r
}
